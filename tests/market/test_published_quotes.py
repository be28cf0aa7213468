"""Curves and CDS quotes as the market publishes them. Every quote here is invented."""

import re
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

import jdcev_fem as jd
from jdcev_fem.contracts.cds import Swaps, standard_maturity
from jdcev_fem.formats.case_file import write_template
from jdcev_fem.market.calibration.cds_quotes import read_cds
from jdcev_fem.market.calibration.cds_spreads import FlatIntensity
from jdcev_fem.market.calibration.rate_quotes import ParCoupons, read_par_curve, read_zero_curve
from jdcev_fem.reference import closed_form

TODAY = date(2026, 3, 10)
FLAT = jd.Case.parse(
    {
        "bond": {"face": 100, "maturity": 5, "coupon_rate": 0.05, "frequency": 2, "recovery": 0.4},
        "rate": {"r0": 0.03, "kappa": 0, "theta": 0.03, "delta": 0},
        "stock": {"s0": 1, "a1": 0, "a2": 0.2, "b1": 0, "b2": 0.01, "c": 0, "beta": 0, "rho": 0},
    }
)
TREASURY = """Date,"1 Mo","1.5 Month","6 Mo","1 Yr","2 Yr","3 Yr","5 Yr","7 Yr","10 Yr","30 Yr"
03/10/2026,3.71,3.70,3.62,3.55,3.52,3.57,3.72,3.92,4.15,4.78
03/09/2026,3.72,3.71,3.63,3.56,3.53,3.58,3.73,3.93,4.16,4.79
"""


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "quotes.csv").write_text(content, encoding="utf-8")
        return tmp_path / "quotes.csv"

    return save


def percent(quotes):
    return dict(zip(quotes.maturities.round(4), (100 * quotes.values).round(10), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        "A spot curve\n\nMaturity\nyears:,0.5,2\n\n09 Mar 26,3.1,3.2\n10 Mar 26,3.7,4\n",
        "months:;6;24\n10.03.2026;3,7;4\n09.03.2026;3,1;3,2\n",
        "Date,6M,2Y\n,bp,bp\n2026-03-10,370,400\n",
        "Date,2 Yr,6 Mo\n2026-03-10,0.04,0.037\n",
        "6M (%),2Y (%)\n3.7,4\n",
        "date,tenor,rate (%)\n2026-03-09,6M,3.1\n2026-03-10,6M,3.7\n2026-03-10,2Y,4\n",
    ],
)
def test_layouts_of_one_curve(saved, content):
    assert percent(read_zero_curve(saved(content), None, None)) == {0.5: 3.7, 2: 4}


def test_the_row_of_the_valuation_date_or_else_the_latest(saved):
    def month(today, content=TREASURY):
        return percent(read_par_curve(saved(content), today, None))[0.0833]

    assert (month(None), month(TODAY), month(date(2026, 3, 9))) == (3.71, 3.71, 3.72)
    longer = TREASURY + "03/13/2026,3.5" + ",4" * 9
    with pytest.warns(UserWarning, match="valuation date, 2026-03-12: those of 03/10/2026"):
        assert month(date(2026, 3, 12), longer) == 3.71
    with pytest.raises(jd.InputError, match="--date-order"):
        month(None, TREASURY.replace("03/09", "04/01"))


def test_missing_quotes_are_named_and_skipped(saved):
    fred = saved("observation_date,DGS3MO,DGS1,DGS10\n2026-03-10,0.05,.,0.2\n2026-03-11,,,\n")
    with pytest.warns(UserWarning) as caught:
        assert percent(read_par_curve(fred, None, None)) == {0.25: 0.05, 10: 0.2}
    assert "row 3 ('2026-03-11')" in str(caught[0].message)
    assert "row 2, column 'DGS1'" in str(caught[1].message)
    with pytest.raises(jd.InputError, match="--par-curve"), pytest.warns(UserWarning):
        read_zero_curve(fred, None, None)
    path = saved("maturity,zero_rate (%)\n1.5 Month,3.7\n20 Yr,N/A\nSource: a bank\n")
    with pytest.warns(UserWarning, match=re.escape("row 3 ('20 Yr'); row 4 ('Source: a bank')")):
        assert percent(read_zero_curve(path, None, None)) == {0.125: 3.7}


@pytest.mark.parametrize(
    ("content", "factor"),
    [
        ("maturity,zero_rate (% annual)\n5Y,4.5\n", 1.045**-5),
        ('maturity,"Zero rate (semi-annually compounded, %)"\n5Y,4.5\n', 1.0225**-10),
        ("maturity,zero_rate\nyears,% quarterly\n5,4.5\n", 1.01125**-20),
        ("maturity,zero_rate,compounding\n5,0.045,simple\n", 1 / 1.225),
        ("Annually compounded (%)\nDate,5Y,7Y\n2026-03-10,4.5,5\n", 1.045**-5),
    ],
)
def test_compounding(saved, content, factor):
    assert np.exp(-5 * read_zero_curve(saved(content), None, None).values[0]) == pytest.approx(
        factor, abs=1e-15
    )


def test_the_fitted_curve_prices_each_par_bond_at_par(saved):
    start = FLAT.replace({"stock": None, "rate.kappa": 0.1, "rate.delta": 0.01})
    fit = jd.calibrate(start, par_curve=saved(TREASURY), exact=True)
    for years, coupon in ((1, 0.0355), (7, 0.0392), (30, 0.0478)):
        bond = fit.case.replace({"bond.maturity": years, "bond.coupon_rate": coupon})
        assert jd.price(bond, "closed-form").price == pytest.approx(100, abs=1e-8)
    assert fit.case.rate.discount(1 / 12) == pytest.approx(1 / (1 + 0.0371 / 12), abs=1e-12)
    assert fit.to_dict()["par_curve"]["model_bp"][-1] == pytest.approx(478)


def test_a_vasicek_rate_is_recovered_from_its_annual_par_yields():
    known = jd.load_case("jpm").rate
    factors = known.discount(np.arange(1.0, 11))
    yields = (1 - factors) / factors.cumsum()
    quotes = [{"maturity": t, "par_yield (annual)": y} for t, y in enumerate(yields, 1)]
    rate = jd.calibrate(FLAT.replace({"rate.delta": known.delta}), par_curve=quotes).case.rate
    assert rate.discount(np.arange(1.0, 11)) == pytest.approx(factors, abs=1e-7)


def isda_swap(today, tenor, coupon, recovery, intensities):
    """QuantLib's standard contract at a flat 3%. `intensities` are (years, value) steps."""
    trade = ql.Date.from_date(today)
    ql.Settings.instance().evaluationDate = trade
    days, weekdays, rule = ql.Actual365Fixed(), ql.WeekendsOnly(), ql.DateGeneration.CDS2015
    dates = [trade, *(trade + round(365 * t) for t, _ in intensities)]
    hazard = ql.HazardRateCurve(dates, [intensities[0][1], *(h for _, h in intensities)], days)
    hazard.enableExtrapolation()
    end = ql.cdsMaturity(trade, ql.Period(tenor), rule)
    schedule = ql.Schedule(
        trade, end, ql.Period("3M"), weekdays, ql.Following, ql.Unadjusted, rule, False
    )
    swap = ql.CreditDefaultSwap(
        *(ql.Protection.Buyer, 1.0, 0.0, coupon, schedule, ql.Following, ql.Actual360()),
        *(True, True, trade, weekdays.advance(trade, 3, ql.Days), ql.FaceValueClaim()),
        *(ql.Actual360(True), True, trade, 3),
    )
    rates = ql.YieldTermStructureHandle(ql.FlatForward(trade, 0.03, days))
    curve = ql.DefaultProbabilityTermStructureHandle(hazard)
    swap.setPricingEngine(ql.IsdaCdsEngine(curve, recovery, rates))
    return swap


@pytest.mark.parametrize(
    "today",
    [
        TODAY,
        *(date(2026, 3, day) for day in (19, 20, 21)),
        *(date(2026, 6, d) for d in (19, 21, 22)),
    ],
)
@pytest.mark.parametrize("years", [0.5, 1, 5])
def test_standard_contracts_against_the_isda_engine(today, years):
    swap = isda_swap(today, f"{round(12 * years)}M", 0.01, 0.4, [(20, 0.08)])
    swaps = Swaps.standard(today, [standard_maturity(today, years)], FLAT.rate.discount)
    protection, annuity = swaps.legs(FlatIntensity(FLAT.rate, 0.08, swaps.horizon))
    assert 0.6 * protection / annuity == pytest.approx(swap.fairSpread(), abs=1e-9)
    upfront = (0.6 * protection - 0.01 * annuity) / swaps.cash_discount
    assert upfront == pytest.approx(swap.fairUpfront(), abs=1e-9)


def test_a_bond_fitted_to_standard_contracts():
    spreads = {"1Y": 300, "2Y": 400, "3Y": 480, "5Y": 560, "7Y": 580, "10Y": 590}
    quotes = [{"maturity": tenor, "spread_bp": spread} for tenor, spread in spreads.items()]
    fit = jd.calibrate(FLAT, cds=quotes, cds_convention="isda", valuation_date=TODAY, exact=True)
    assert fit.cds.maturities[3] == (date(2030, 12, 20) - TODAY).days / 365
    steps = list(zip(fit.case.stock.b_times, fit.case.stock.b_values, strict=True))
    repriced = [1e4 * isda_swap(TODAY, tenor, 0.01, 0.4, steps).fairSpread() for tenor in spreads]
    assert repriced == pytest.approx(list(spreads.values()), abs=0.1)
    assert jd.price(fit.case, "closed-form").price == pytest.approx(85.360, abs=0.01)


@pytest.mark.parametrize("coupon", ["coupon_bp", "spread_bp"])
def test_upfronts_and_their_own_recovery(saved, coupon):
    upfronts = {"1Y": -0.012, "3Y": 0.065, "5Y": 0.12}
    rows = "".join(f"{tenor},{100 * upfront},500,25%\n" for tenor, upfront in upfronts.items())
    path = saved(f"maturity,upfront (%),{coupon},recovery\n{rows}")
    fit = jd.calibrate(FLAT, cds=path, cds_convention="ISDA", valuation_date=TODAY, exact=True)
    steps = list(zip(fit.case.stock.b_times, fit.case.stock.b_values, strict=True))
    swaps = [isda_swap(TODAY, tenor, 0.05, 0.25, steps) for tenor in upfronts]
    assert [s.fairUpfront() for s in swaps] == pytest.approx(list(upfronts.values()), abs=3e-5)
    assert fit.cds.market_bp == pytest.approx([1e4 * s.fairSpread() for s in swaps], abs=0.1)
    assert fit.cds.model_upfront == pytest.approx(list(upfronts.values()), abs=3e-5)
    assert fit.case.bond.recovery == 0.4


def test_a_quoted_spread_stands_for_the_upfront_at_a_flat_intensity():
    swap = isda_swap(TODAY, "5Y", 0.01, 0.4, [(20, 0.05)])
    quotes = [{"maturity": "5Y", "quoted_spread_bp": 1e4 * swap.fairSpread(), "coupon_bp": 100}]
    fit = jd.calibrate(FLAT, cds=quotes, cds_convention="isda", valuation_date=TODAY, exact=True)
    assert fit.cds.market_upfront == pytest.approx(swap.fairUpfront(), abs=1e-8)


def test_the_template_can_be_fitted_to_a_good_credit(tmp_path):
    write_template(tmp_path / "case.toml")
    spreads = {0.5: 5, 1: 7, 3: 12, 5: 20, 10: 30}
    quotes = [{"maturity": t, "spread_bp": spread} for t, spread in spreads.items()]
    fit = jd.calibrate(jd.load_case(tmp_path / "case.toml"), cds=quotes, exact=True)
    assert fit.cds.model_bp == pytest.approx(list(spreads.values()), abs=0.1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("maturity,upfront (%)\n5Y,2\n", "add a column coupon_bp"),
        ("maturity,upfront,coupon_bp\n5Y,2,100\n", "head it upfront (%)"),
        ("maturity,spread_bp,recovery\n5Y,200,40\n", "head it recovery (%)"),
        ("maturity,spread_bp,coupon_bp\n5Y,200,100\n", "a par or a quoted spread"),
        ("maturity,spread_bp,Upfront bid\n5Y,200,1\n", "'Upfront bid' cannot be used"),
        ("maturity,spread_bp,LGD\n5Y,200,0.75\n", "'LGD' cannot be used"),
        ("Date,1Y,5Y\n2026-03-10,100,200\n", "column '1Y': spread = '100': it has no unit"),
        ("maturity,spread_bp\n4M,200\n", "a multiple of 3 months"),
        ("maturity,spread_bp\n2031-03-10,200\n", "ends on the 20th of March"),
    ],
)
def test_cds_tables_that_need_settling(saved, content, message):
    with pytest.raises(jd.InputError, match=re.escape(message)):
        read_cds(saved(content), TODAY, None, standard=True)


@pytest.mark.parametrize(
    ("upfront", "options", "message"),
    [
        (0.01, {"cds_convention": "isda"}, "--valuation-date"),
        (0.01, {"cds_convention": "imm"}, "plain or isda"),
        (0.01, {"zero_curve": "a.csv", "par_curve": "b.csv"}, "choose one"),
        (-0.2, {}, "row 2: at this quote the buyer gains even if there is never a default"),
        (0.7, {}, "more than an immediate default would return"),
    ],
)
def test_requests_that_cannot_be_met(upfront, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(FLAT, cds=[{"maturity": 5, "upfront": upfront, "coupon_bp": 100}], **options)


@pytest.mark.parametrize("today", [date(2026, 3, 19), date(2026, 3, 18), date(2026, 9, 19)])
def test_a_three_month_contract_at_a_roll_is_priced_or_named_and_skipped(today, recwarn):
    rows = [{"tenor": "3M", "spread_bp": 60}, {"tenor": "1Y", "spread_bp": 76}]
    settings = {"cds_convention": "isda", "valuation_date": today, "exact": True}
    fit = jd.calibrate(FLAT, cds=rows, **settings)
    is_paid_up = today == date(2026, 3, 19)  # 20 September is a Sunday, so that one is paid later.
    assert fit.cds.model_bp == pytest.approx([60, 76][is_paid_up:], abs=0.1)
    said = ["no premium left to pay: row 2 ('3M')" in str(one.message) for one in recwarn]
    assert said == [True] * is_paid_up
    if is_paid_up:
        with pytest.raises(jd.InputError, match="row 2: it ends on 2026-03-20"):
            jd.calibrate(FLAT, cds=rows[:1], **settings)


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(None) or function(*given))
    return calls


def test_an_exact_fit_evaluates_the_whole_curve_no_more_often_for_more_quotes(monkeypatch):
    curves = calls_of(monkeypatch, ParCoupons, "par_yields")
    surrogates = calls_of(monkeypatch, closed_form, "u1")
    years = np.linspace(0.03, 30, 1000)
    yields = 0.045 - 0.015 * np.exp(-years / 6)
    rows = [{"maturity": t, "par_yield": y} for t, y in zip(years, yields, strict=True)]
    rate = jd.calibrate(FLAT, par_curve=rows, exact=True).case.rate
    for T, coupon in zip(years[::111], yields[::111], strict=True):
        paid = np.arange(T, 1e-9, -0.5)
        value = coupon * np.minimum(paid, 0.5) @ rate.discount(paid) + rate.discount(T)
        assert value == pytest.approx(1, abs=1e-11)
    rows = [{"maturity": t, "spread_bp": 200 + 10 * t} for t in np.linspace(0.1, 4, 40)]
    fit = jd.calibrate(FLAT.replace({"stock.beta": -1, "stock.c": 0.2}), cds=rows, exact=True)
    assert fit.cds.model_bp == pytest.approx(fit.cds.market_bp, abs=0.1)
    assert len(curves) < 100
    assert len(surrogates) < 40
