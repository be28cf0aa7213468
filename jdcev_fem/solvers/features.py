"""What a case can ask of a solver, beyond a straight fixed-rate bond under the built-in model."""

import math
from enum import Enum

from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.contracts.timeline import dividends_before
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model


class Feature(Enum):
    """A property of a problem that some solvers do not support. Each value completes the sentence
    "This method cannot ...".

    A solver that lacks several features of a case names the one that comes first here.
    """

    SYSTEM = "solve a system of equations (system)"
    FACTORS = "honour added factors (Model.factors)"
    OPTION = "price an [option]"
    CLAIM = "honour a claim"
    FLOATING_COUPONS = "price floating coupons (bond.floating)"
    RIGHTS = "price calls, puts or conversion"
    NOTICE = "price a notice period (the key notice of a call or a put)"
    EARLY_EXERCISE = "price early exercise (Claim.early, or option.style = american)"
    BARRIERS = "price barriers (Claim.barriers)"
    CASH_DIVIDENDS = "price cash dividends (stock.dividend)"
    DIVIDEND_YIELD = "price stock.dividend_yield"
    TERMS = "honour added terms"
    MODEL = "honour a replaced part of the model"
    JUMPS = "honour jumps"
    TERMS_IN_V = "honour terms that depend on V"


def features_of(case: Case, extension: Extension) -> frozenset[Feature]:
    """The features that a solver must support to price the extension's claim, or else the case's
    option or bond.

    A right that has lapsed does not count, and nor does a dividend after maturity.
    """
    if extension.system:
        return frozenset({Feature.SYSTEM}).union(
            *(features_of(case, x) for x in extension.components)
        )
    if claim := extension.claim:
        maturity = claim.maturity
        asked = {
            Feature.CLAIM: True,
            Feature.EARLY_EXERCISE: claim.early,
            Feature.BARRIERS: any(claim.barriers),
        }
    elif option := case.option:
        maturity = option.horizon
        asked = {Feature.OPTION: True, Feature.EARLY_EXERCISE: option.style == "american"}
    else:
        bond, has_dividends = case.bond, case.stock and case.stock.dividend
        # Laying out a dated schedule takes time, so it is left out where it cannot matter.
        maturity = schedule_of(bond).maturity if has_dividends else bond.horizon
        rights = rights_of(case, schedule_of(bond)) if bond.has_rights else None
        asked = {
            Feature.FLOATING_COUPONS: bond.floating,
            Feature.RIGHTS: rights,
            Feature.NOTICE: rights and any(each.notice > SAME_TIME for each in rights.redemptions),
        }
    return equation_features(case, extension, maturity).union(filter(asked.get, asked))


def equation_features(
    case: Case, extension: Extension, maturity: float = math.inf
) -> frozenset[Feature]:
    """The features that a solver must support to price any contract on the case's issuer that
    ends by `maturity`."""
    stock = case.stock
    asked = {
        Feature.CASH_DIVIDENDS: stock and stock.dividend and dividends_before(case, maturity),
        Feature.DIVIDEND_YIELD: stock and stock.dividend_yield,
        Feature.FACTORS: extension.model.factors,
        Feature.TERMS: extension.terms,
        Feature.MODEL: extension.model != Model(),
        Feature.JUMPS: extension.jump_laws,
        Feature.TERMS_IN_V: extension.is_nonlinear,
    }
    return frozenset(filter(asked.get, asked))
