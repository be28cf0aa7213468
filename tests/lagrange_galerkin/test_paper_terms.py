"""The paper's method with added terms and replaced parts, against closed forms."""

import numpy as np
import pytest
import reference
import ufl
from scipy.integrate import quad

import jdcev_fem as jd

pytestmark = pytest.mark.filterwarnings("error::jdcev_fem.AccuracyWarning")


def test_terms_and_parts_that_restate_another_model_price_as_it_does():
    """Drift, diffusion, a(t) and b(t) at once. The domain must follow them too."""
    target = reference.varied(maturity=1, rho=0, a1=0.02, b1=0.01, theta=0.1, delta=0.02)
    start = reference.varied(maturity=1, rho=0, a2=0.1, b2=0, theta=0.04, delta=0.012)
    model = jd.Model(a=lambda t: 0.3 + 0.02 * t, b=lambda t: 0.01 + 0.01 * t)

    def rest_of_the_rate(t, S, r):
        return jd.Term(diffusion=[[0, 0], [0, (0.02**2 - 0.012**2) / 2]], drift=[0, 0.2 * 0.06])

    settings = {"mesh": 16, "steps_per_year": 20}
    extended = jd.price(start, "paper", terms=[rest_of_the_rate], model=model, **settings)
    assert extended.price == pytest.approx(jd.price(target, "paper", **settings).price, abs=1e-8)


def test_an_added_reaction_is_no_default_and_a_source_is_paid_until_default():
    case = reference.varied(maturity=2, frequency=12, beta=0)
    intensity, spread = 0.07, 0.03
    result = jd.price(
        case,
        "paper",
        terms=[lambda t, S, r: jd.Term(reaction=spread, source=0.01 * (1 + t))],
        model=jd.Model(intensity=lambda t, S, r: intensity),
        steps_per_year=48,
    )

    def discount(t):
        return case.rate.discount(t) * np.exp(-(intensity + spread) * t)

    assert result.u1 == pytest.approx(discount(result.maturities), abs=1e-6)
    assert result.legs.recovery == pytest.approx(40 * intensity * quad(discount, 0, 2)[0], abs=2e-4)
    income = quad(lambda t: (1 + t) * discount(t), 0, 2)[0]
    assert result.legs.sources == pytest.approx(income, abs=2e-5)
    assert result.price == pytest.approx(sum(vars(result.legs).values()))


@pytest.mark.parametrize(("volatility", "tolerance"), [(0.08, 5e-6), (0.2, 1e-4)])
def test_cox_ingersoll_ross_rates(volatility, tolerance):
    """The second volatility breaks Feller's condition, so the rate touches its floor."""
    r0, kappa, theta, T = 0.03, 0.2, 0.04, 3
    bond = {"face": 1, "maturity": T, "coupon_rate": 0, "frequency": 1}
    rate = {"r0": r0, "kappa": kappa, "theta": theta, "delta": volatility}
    model = jd.Model(rate_volatility=lambda t, r: volatility * ufl.sqrt(r), rate_floor=0)
    case = jd.Case.parse({"bond": bond, "rate": rate})
    result = jd.price(case, "paper", model=model, steps_per_year=180)

    gamma = np.sqrt(kappa**2 + 2 * volatility**2)
    denominator = (gamma + kappa) * np.expm1(gamma * T) + 2 * gamma
    level = 2 * gamma * np.exp((kappa + gamma) * T / 2) / denominator
    loading = 2 * np.expm1(gamma * T) / denominator
    exact = level ** (2 * kappa * theta / volatility**2) * np.exp(-loading * r0)
    assert result.settings["y_min"] == 0
    assert result.price == pytest.approx(exact, abs=tolerance)
    assert jd.price(case, model=model).price == pytest.approx(exact, abs=1e-6)


def test_a_term_in_the_stock_needs_a_stock():
    tables = jd.load_case("ubs").model_dump(exclude_unset=True, exclude={"stock"})
    with pytest.raises(jd.InputError, match=r"\[stock\]"):
        jd.price(jd.Case.parse(tables), "paper", terms=[lambda t, S, r: jd.Term(reaction=0.01 / S)])
