"""Clauses that real contracts have and this package does not price, under the keys that users try.

Each table maps a regular expression, which is searched for in the words of an unknown key, to the
clause's name. A message then says that the clause is not supported, where it would otherwise
suggest a known key that merely looks alike.
"""

import re

_OF_BOND = {
    r"make ?whole|\bmwc?\b|spens|canada call|doomsday": "a make-whole call",
    r"\bsink": "a sinking fund",
    r"amorti[sz]|(principal|notional|repayment) schedule|prepay|pool factor": "amortisation",
    r"\bpik\b|in kind|toggle": "a payment-in-kind coupon",
    r"accret": "an accreting principal",
    r"defer|cumulative|coupon (skip|cancel)": "a deferrable coupon",
    r"inflation|\b(cpi|rpi|hicp|linker|indexation)\b|index (linked|ratio)": "a link to inflation",
    r"perpetu|undated": "a perpetual bond",
    r"extend|extension|soft bullet": "an extendible maturity",
    r"change of control|\bcoc\b|poison|takeover|fundamental change": "a change-of-control clause",
    r"claw ?back|clean ?up|(tax|regulatory) (call|event)": "a call that depends on an event",
    r"\bcoco\b|contingent|write (down|off)|writedown|bail ?in": "a contingent conversion",
    r"mandatory|(reverse|auto\w*) ?(conver|call)": "a mandatory or automatic conversion or call",
    r"exchangeable": "an exchangeable bond",
    r"\b(conversion|strike|ratio) reset|refix|ratchet": "a reset of the conversion price",
    r"^resets?$|(coupon|rate) reset|reset (rate|spread|margin|dates?)": "a reset of a fixed coupon",
    r"dividend (protect|pass|thresh|adjust)|dilution": "dividend or dilution protection",
    r"(trigger|observation|consecutive) (days|window|period)|parisian": (
        "a trigger that is observed over several days"
    ),
    r"\b(caps?|capped|collar|ceiling|max(imum)? (rate|coupon))\b": "a cap on the coupon",
    r"arrears|lookback|lockout|compounded|averag": "a coupon that is set in arrears",
    r"\bcms\b|range accrual|inverse|leverage|gearing|multiplier": "a structured coupon",
    r"warrant": "an attached warrant",
    r"quanto|dual currency|\bfx\b": "a payment in another currency",
}

_OF_OPTION = {
    r"barrier|knock|rebate": "a barrier",
    r"asian|averag|lookback": "a payoff that depends on the path",
    r"digital|binary|cash or nothing": "a digital payoff",
    r"bermudan|exercise dates": "Bermudan exercise",
}


def unsupported_in_bond(key: str) -> str | None:
    """If an unknown key of `[bond]`, of a table inside it or of a book names a clause that is not
    supported, return a message that says so. Otherwise return `None`."""
    clause = _clause(key, _OF_BOND)
    return clause and f"{clause} is not supported"


def unsupported_in_option(key: str) -> str | None:
    """If an unknown key of `[option]` names a clause that is not supported, return a message that
    says so. Otherwise return `None`."""
    clause = _clause(key, _OF_OPTION)
    return clause and f"{clause} is not supported in [option], which is a plain call or put"


def _clause(key: str, clauses: dict[str, str]) -> str | None:
    words = " ".join(re.findall(r"[^\W_]+", key.lower()))
    return next((name for pattern, name in clauses.items() if re.search(pattern, words)), None)
