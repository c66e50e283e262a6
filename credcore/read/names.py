"""Recognise the role of a column from the name that people commonly give it."""

import re

from credcore.read.layout import folded

_THINGS = r"(n|nb|no|num|number)?(of)?(vehicles|cars|trucks|buses|units|lives|employees|buildings)"
# Each role has patterns, separated by spaces, with the likeliest first. They are matched against
# the letters and digits of a column's name.
NAMES = {
    "contract": r"contract(id|no|nr|num|number|ref)? "
    r"(id)?pol(icy|ice|is|iza)?(id|no|nr|num|number|nummer|ref)? "
    r"id (risk|fleet|account|customer|client|insured|group|car|member|entity)(id|no|code)? "
    r"contrat|vertrag\w*|grcode|class|cl|state|company",
    "year": r"year|yr (policy|accident|underwriting|uw|calendar|fiscal|loss)(year|yr) "
    r"[apuf]y|uwy|period|ann[eé]e|jahr|jaar|a[nñ]o|anno|quarter",
    "exposure": r"(earned)?expo(sure|sures|sition)?(years?)? (car|vehicle|policy|risk)years|jahreseinheiten "
    r"weights?|volume|payroll|pr|duration writtenexpo(sure)? "
    rf"(exp|expo|exposure|earned|cover|covered|insured|policy)?(in)?(days|months) {_THINGS}",
    "claims": r"(nb|n|no|num|number)(of)?claims?|claims?(count|counts|nb|no|cnt) freq|count|n "
    r"claims|frequency|sinistres|nbsin\w*|schaden(an)?zahl|sch(ä|ae)den|anzahl\w*",
    "amount": r"(total|gross)?(incurred|incur)(loss|losses|amount|claims)? "
    r"net(incurred|incur)(loss|losses|amount|claims)? "
    r"(claims?|loss)(amount|amounts|amt|cost|costs|total|charge)|amount|(total)?loss(es)? "
    r"cost|(total)?paid(loss|losses|amount|claims)?"
    r"|montant|charge|schaden(aufwand|summe)|aufwand bcclaim|y|claim",
    "ratio": r"ratios?|lossratio",
    "loss date": r"(loss|accident|occurrence|incident|event)(date|day)|dateof(loss|accident|occurrence) "
    r"dol|occurred(on)?|schaden(datum|tag)|schadedatum|(date)?(de)?survenance claimdate|date|datum",
    "start": r"(cover|policy)?(start|inception|effective|begin)(date)?|(date)?from|d[eé]but|beginn",
    "end": r"(cover|policy)?(end|expiry|expiration)(date)?|(date)?to|fin|ende",
    "unit": r"(unit|vehicle|veh|car|truck|building|location|site|item|object)(id|no|nr|ref|number) "
    r"lic(en[cs]e)?(nb|no|number|plate)|(number)?plate|reg(istration)?(no|number)?|vin|chassis(no)? "
    r"kennzeichen|immatriculation|unit|vehicle|building",
    "cover": r"(cover|coverage|peril|guarantee)(type|code|name|id)?|garantie|deckung|dekking "
    r"line(ofbusiness)?|lob|section",
    "held": r"cover(age)?|cov|held|has|(sum)?insured|si|tsi",
    "valued": r"(dev|development)?lag|(valuation|evaluation|valued|eval|asat|asof)(date|year|at|on)? "
    r"(dev|development)(year|yr|period|months?|age|quarter)?|maturity|stichtag|extractdate",
    "paid": r"(cum|cumulative|total|gross|net|amount|claims?|loss|losses)?(paid|payments?)"
    r"(loss|losses|amount|amt|claims?|todate)?|(be|ge)zahlt|zahlungen|betaald|r[eè]gl[eé](ments?)?|pay[eé]",
    "outstanding": r"(case|claims?|loss|total|gross|net|amount)?(outstanding|os|reserves?|reserved|unpaid)"
    r"(reserves?|estimates?|loss|losses|amount|amt|claims?)?|case(estimates?)?|r[uü]ckstellung(en)? "
    r"provisions?|r[eé]serves?|openstaand",
    "id": r"(claim|loss|schaden|sinistre)(id|no|nr|num|number|nummer|ref|reference) "
    r"ref(erence)?(no|number)?|id|(file|case|dossier)(id|no|nr|ref|number)?",
    "count": r"(nb|n|no|num|number)(of)?claims|claims?(count|counts|cnt)|count|claims "
    r"qty|quantity|anzahl|nombre",
}
_NEVER_A_LOSS = r"prem|prime|pr[äa]mie|insured|cov|limit|deduct|tsi|reserve|credit"
_KINDS = {"things": _THINGS, "days": r"\w*days", "months": r"\w*months", "written": r"written\w+"}


def named(role: str, columns: list[str]) -> list[str]:
    """Return the columns whose names suit this role, with the likeliest first."""
    bare = {column: _bare(column) for column in columns}
    if role in ("claims", "amount"):
        bare = {c: name for c, name in bare.items() if not re.search(_NEVER_A_LOSS, name)}
    return [c for pattern in NAMES[role].split() for c in bare if re.fullmatch(pattern, bare[c])]


def is_incurred(column: str) -> bool:
    return bool(re.search("incur|^(total|gesamt)(amount|cost|loss|claim)?$", _bare(column)))


def is_recovery(column: str) -> bool:
    is_named = re.search("recover|salvage|subro|recours|regress", _bare(column))
    return bool(is_named) and not re.search(
        "(net|gross)of|before|after|less|[nr]recov|cost|fee|expens", _bare(column)
    )


def may_be_a_rate(column: str) -> bool:
    """Return whether the name is "loss cost", which can mean a total or a loss per unit of exposure."""
    return bool(re.fullmatch("losscosts?", _bare(column)))


def dates_a_payment(column: str) -> bool:
    return bool(re.match("tx|trans|pay|paid|post|book|buchung", _bare(column)))


def speaks_of_money(column: str) -> bool:
    return bool(re.search("paid|payment|reserve|outstand|incur|amount|cost", _bare(column)))


def is_vague_exposure(column: str) -> bool:
    return bool(re.fullmatch(r"weights?|volume|duration", _bare(column)))


def describes_a_thing(column: str) -> bool:
    measures = (
        r"(veh|vehicle|engine|horse)?(power|length|width|height|seats|doors|cylinders?|hp|kw|cc)"
    )
    return bool(re.fullmatch(rf"{measures}|fuel(type)?|make|enginesize|tonnage|bmi", _bare(column)))


def may_matter(column: str) -> bool:
    """Return whether a column's name suggests losses, exposure or the end of cover."""
    words = "paid|payment|reserve|outstand|incur|recover|salvage|expos|earned|payroll|cancel|laps|termina"
    is_a_role = any(
        named(role, [column])
        for role in ("claims", "amount", "ratio", "exposure", "outstanding", "valued")
    )
    return is_a_role or bool(re.search(f"{words}|claims?(amount|cost|count)|loss", _bare(column)))


def kind_of_exposure(column: str) -> str | None:
    """Return "things", "days", "months" or "written" if the name of an exposure column says so."""
    name = re.sub(r"[\W_]", "", folded(column.replace("{year}", "")))
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, name)), None)


def _bare(column: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"\(.*\)|\{year\}", "", folded(column)))
