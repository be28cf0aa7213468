"""The terms that close the weak form on a side of the domain that has no boundary data."""

import ufl

from jdcev_fem.model.term import Expr


def side_closure(penalty: Expr, normal_diffusion: Expr, u: Expr, degree: int) -> Expr:
    """The boundary term that closes the weak form on a side with no prescribed value or flux.

    It is penalty · h³ ∂²u/∂n² + normal_diffusion · h²/12 · ∂³u/∂n³, where h is the cell's width.

    A side that keeps the whole flux in the weak form has only the condition that its elements
    imply, which for degree p is ∂ᵖ⁺¹u/∂nᵖ⁺¹ = 0. Above degree 2 that magnifies errors without bound
    as the mesh is refined. The second term replaces the normal slope by that of the parabola
    through the cell, and so makes the condition ∂³u/∂n³ = 0 again. A `penalty` of 1/Δτ makes it
    ∂²u/∂n² = 0.
    """
    mesh = ufl.domain.extract_unique_domain(u)
    n, (i, j, k) = ufl.FacetNormal(mesh), ufl.indices(3)
    across = ufl.JacobianInverse(mesh) * n
    h = 1 / ufl.sqrt(ufl.dot(across, across))
    closure = 0
    if degree >= 2:
        closure += penalty * h**3 * (u.dx(i, j) * n[i] * n[j])
    if degree >= 3:
        closure += normal_diffusion * h**2 / 12 * (u.dx(i, j, k) * n[i] * n[j] * n[k])
    return closure
