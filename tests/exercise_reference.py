"""Bonds with exercise rights, their published values, and two independent pricers."""

from datetime import date

import numpy as np
import QuantLib as ql
import reference

import jdcev_fem as jd

SWISS_PRICES = {0.01: (84.28454, 92.7422), 0.05: (77.87023, 85.5867), 0.10: (70.58303, 77.4636)}
"""By r0, with and without the calls: computed for this project by backward Gaussian quadrature."""

AFV_PRICES = {0.02: 122.7316, 0.0: 125.9529}
"""By intensity: published by Ayache, Forsyth and Vetzal (2003). Their finest grid moves by 3e-4."""


def swiss(r0=0.05):
    """The Swiss Confederation 4.25% bond, with the inputs of the SSJ library's example."""
    prices = [102.5, 102, 101.5, 101, 100.5, 100, 100, 100, 100, 100]
    calls = [{"at": 10.172 + k, "price": price, "notice": 0.1666} for k, price in enumerate(prices)]
    bond = {"face": 100, "maturity": 20.172, "coupon_rate": 0.0425, "frequency": 1, "call": calls}
    rate = {"r0": r0, "kappa": 0.44178462, "theta": 0.098397028, "delta": 0.13264223}
    return jd.Case.parse({"bond": bond, "rate": rate})


def afv(**changes):
    """The convertible of Ayache, Forsyth and Vetzal, whose stock falls to zero at default."""
    bond = {"coupon_rate": 0.08, "frequency": 2, "recovery": 0, "conversion_ratio": 1}
    rights = {"call": [{"start": 2, "end": 5, "price": 110}], "put": [{"at": 3, "price": 105}]}
    stock = {"s0": 100, "a2": 0.2, "b2": 0.02, "c": 0, "beta": 0, "rho": 0}
    rate = {"r0": 0.05, "kappa": 0, "theta": 0.05, "delta": 0}
    return reference.varied(**bond | rights | stock | rate | changes)


def default_free_callable():
    """Ten years at 4.5%, callable at par on each coupon date from the third."""
    bond = {
        "face": 100,
        "valuation_date": date(2026, 1, 15),
        "issue_date": date(2026, 1, 15),
        "maturity": date(2036, 1, 15),
        "day_count": "ACT/365",
        "coupon_rate": 0.045,
        "frequency": 1,
        "call": [{"at": date(year, 1, 15), "price": 100} for year in range(2029, 2036)],
    }
    rate = {"r0": 0.03, "kappa": 0.2, "theta": 0.045, "delta": 0.012}
    return jd.Case.parse({"bond": bond, "rate": rate})


def hull_white_tree(case):
    """A function from a number of steps to QuantLib's tree price of an ACT/365 callable."""
    bond, rate, days = case.bond, case.rate, ql.Actual365Fixed()
    today, maturity = ql.Date.from_date(bond.valuation_date), ql.Date.from_date(bond.maturity)
    vasicek = ql.Vasicek(rate.r0, rate.kappa, rate.theta, rate.delta)
    dates = [today + day for day in range(0, maturity - today + 20, 5)]
    factors = [vasicek.discountBond(0, (day - today) / 365, rate.r0) for day in dates]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors, days))
    calls = ql.CallabilitySchedule()
    for call in bond.call:
        price = ql.BondPrice(call.price, ql.BondPrice.Clean)
        calls.append(ql.Callability(price, ql.Callability.Call, ql.Date.from_date(call.at)))
    schedule = ql.MakeSchedule(today, maturity, ql.Period(12 // bond.frequency, ql.Months))

    def price(steps):
        with ql.SavedSettings():
            ql.Settings.instance().evaluationDate = today
            callable_bond = ql.CallableFixedRateBond(
                0, 100, schedule, [bond.coupon_rate], days, ql.Unadjusted, 100, today, calls
            )
            model = ql.HullWhite(curve, rate.kappa, rate.delta)
            callable_bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, steps))
            return callable_bond.NPV()

    return price


def call_by_regression(case, paths, seed, steps_a_year=50):
    """The issuer's gain from calls on annual coupon dates, and its standard error, by
    least-squares Monte Carlo. The rule is fitted on half the paths and used on the other half."""
    bond, stock, rate = case.bond, case.stock, case.rate
    rng, dt, years = np.random.default_rng(seed), 1 / steps_a_year, round(bond.maturity)

    def hazard(x):
        variance = (stock.a2 * np.exp(stock.beta * x)) ** 2
        return variance, stock.b2 + stock.c * variance

    x, r = np.full(paths, np.log(stock.s0)), np.full(paths, rate.r0)
    states, discounts, cash = [], [], []
    for _ in range(years):
        discount, recovered = np.ones(paths), np.zeros(paths)
        for _ in range(steps_a_year):
            variance, before = hazard(x)
            dr, other = rng.standard_normal((2, paths)) * np.sqrt(dt)
            ds = stock.rho * dr + np.sqrt(1 - stock.rho**2) * other
            x = np.maximum(x + (r + before - variance / 2) * dt + np.sqrt(variance) * ds, -8)
            moved = r + rate.kappa * (rate.theta - r) * dt + rate.delta * dr
            intensity, short, r = (before + hazard(x)[1]) / 2, (r + moved) / 2, moved
            recovered += discount * np.exp(-short * dt / 2) * -np.expm1(-intensity * dt)
            discount = discount * np.exp(-(short + intensity) * dt)
        states.append((np.tanh(x), r / 0.05))
        discounts.append(discount)
        cash.append(100 * (bond.recovery * recovered + bond.coupon_rate * discount))

    strikes = {round(call.at): call.price for call in bond.call}
    straight, gain, fit = np.full(paths, 100.0), np.zeros(paths), slice(paths // 2)
    for year in range(years, 0, -1):
        if year in strikes:
            basis = np.polynomial.polynomial.polyvander2d(*states[year - 1], [4, 3])
            both = np.column_stack([straight, gain])
            value, waiting = (basis @ np.linalg.lstsq(basis[fit], both[fit])[0]).T
            gain = np.where(
                value - strikes[year] > np.maximum(waiting, 0), straight - strikes[year], gain
            )
        straight, gain = cash[year - 1] + discounts[year - 1] * straight, discounts[year - 1] * gain
    used = gain[paths // 2 :]
    return used.mean(), used.std() / np.sqrt(len(used))
