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
    r"[apuf]y|uwy|period|ann[eé]e|jahr|jaar|a[nñ]o|anno|quarter (origin|claim)(year|yr)|origin",
    "exposure": r"earnedexpo(sure|sures)? expo(sure|sures|sition)?(years?)? "
    r"(car|vehicle|policy|risk)years|jahreseinheiten payroll|pr|lohnsumme weights?|volume duration "
    r"writtenexpo(sure)? "
    rf"(exp|expo|exposure|earned|cover|covered|insured|policy|member)?(in)?(days|months) {_THINGS} "
    r"insured|(policy)?holders|headcount|heads|powerunits",
    "premium": r"(gross|total)?(written)?premiums?(written)?|gwp "
    r"prim[ae]|premi[eo]|(jahres)?(pr[äa]mie|beitrag) "
    r"(?!\w*(ceded|pure|technical|reins|rate|ratio|tax|net))\w*prem(ium\w*|dir)? "
    r"(earned)?prem(ium)?net|net\w*premium",
    "claims": r"(nb|n|no|num|number)(of)?claims?|claims?(count|counts|nb|no|cnt) freq|count|n "
    r"claims|frequency|sinistres|nbsin\w*|schaden(an)?zahl|sch(ä|ae)den|anzahl\w*",
    "amount": r"(total|gross)?(incurred|incur)(loss|losses|amount|claims)? "
    r"net(incurred|incur)(loss|losses|amount|claims)? "
    r"(claims?|loss)(amount|amounts|amt|cost|costs|total|charge)|amount|(total)?loss(es)? "
    r"amountof(claims?|loss|losses) cost|montant|charge|schaden(aufwand|summe)|aufwand "
    r"(total)?paid(loss|losses|amount|claims)? bcclaim|y|claim",
    "ratio": r"ratios?|lossratio|schadenquote",
    "loss date": r"(loss|accident|occur|occurrence|incident|event)(date|day|dt)|dol|occurred(on)?"
    r"|dateof(loss|accident|occurrence) schaden(datum|tag)|schadedatum|(date)?(de)?survenance "
    r"claimdate|date|datum",
    "reported": r"(date)?(of)?(claim)?(report|reported|notified|notification)(date|on|dt)? "
    r"meldedatum|(date)?(de)?d[eé]claration",
    "start": r"(cover|policy)?(start|inception|effective|begin)(date)?|(date)?from|d[eé]but|beginn|von",
    "end": r"(cover|policy)?(end|expiry|expiration)(date)?|(date)?to|fin|ende|bis",
    "unit": r"(unit|vehicle|veh|car|truck|building|location|site|item|object)(id|no|nr|ref|number) "
    r"lic(en[cs]e)?(nb|no|number|plate)|(number)?plate|reg(istration)?(no|number)?|vin|chassis(no)? "
    r"kennzeichen|immatriculation|unit|vehicle|building",
    "cover": r"(cover|coverage|peril|guarantee)(type|code|name|id)?|garantie|deckung|dekking "
    r"line(ofbusiness)?|lob|section",
    "held": r"cover(age)?|cov|held|has|(sum)?insured|si|tsi",
    "valued": r"(dev|development)?lag|(valuation|evaluation|valued|eval|asat|asof)"
    r"(date|year|month|quarter|at|on)? "
    r"(dev|development)(year|yr|period|months?|age|quarter)?|maturity|stichtag|(extract|snapshot)(date)?",
    "paid": r"(cum|cumulative|total|gross|net|amount|claims?|loss|losses)?(paid|payments?)"
    r"(loss|losses|amount|amt|claims?|todate)?|pd(amt|amount|loss)?|(be|ge)zahlt|zahlungen|betaald"
    r"|r[eè]gl[eé](ments?)?|pay[eé]",
    "outstanding": r"(case|claims?|loss|total|gross|net|amount)?"
    r"(outstanding|os|reserves?|reserved|rsv|unpaid)"
    r"(reserves?|estimates?|loss|losses|amount|amt|claims?)?|case(estimates?)?|r(u|ue|ü)ckstellung(en)? "
    r"provisions?|r[eé]serves?|openstaand|estimates?|res(amt|amount)",
    "deductible": r"(policy|claim|perclaim)?(deductibles?|deduct|ded)(amount|amt|perclaim)? "
    r"selbstbe(halt|teiligung)|franchise|eigenrisico|sir|selfinsuredretention|(policy)?excess",
    "policy_limit": r"(policy|occurrence|occ|peroccurrence|claim|perclaim|liability|indemnity)limit "
    r"limits?(of(indemnity|liability)|per(claim|occurrence)|amount|amt)?|loi|deckungssumme",
    "currency": r"\w*(currency|ccy)(code)?|curr?|w(ä|ae)hrung|devise|valuta|moneda",
    "cancelled": r"(date)?(of)?(cancel(l?ed|lation)?|canx|lapsed?|termination|storno)(date|dt|on|datum)?",
    "id": r"(claim|loss|schaden|sinistre)(id|no|nr|num|number|nummer|ref|reference) "
    r"ref(erence)?(no|number)?|id|(file|case|dossier)(id|no|nr|ref|number)?",
    "count": r"(nb|n|no|num|number)(of)?claims|claims?(count|counts|cnt)|count|claims "
    r"qty|quantity|anzahl|nombre",
}
# Each pattern is sought anywhere in the letters and digits of a column's name.
_TOPICS = {
    "money": "paid|payment|reserve|outstand|incur|amount|amt|cost|charge",
    "payments": "paid|payment|zahl(t|ung)|betaald|r[eè]gl[eé]|pay[eé]$",
    "terms": "prem|prim[ae](?!r)|pr[äa]mie|beitrag|gwp|insured|cov|limit|deduct|tsi|credit"
    "|income|salary|veh\\w*value",
    "gross": "gross|brut",
    "net": "^net|net(to)?$|netof",
    "a part or a mean": "expens|alae|fee|indemn|av(era)?g|mean|severity|^l(n|og)[^i]",
    "a rate": "^losscosts?$",
    "a period": "year|yr|quarter|month|week|period|date|jahr|monat|mois",
    "another time": "birth|dob|geburt|naissance|built|(model|auto|veh|vehicle)year|clos|settle",
    "an id": "(?<!pa)id$|((?<!an)no|nr|num|number|nummer|ref|key)$|code|zip|plz",
    "a claim": "^(claim|case)(id|num|ref)|(loss|accident|occur|occurrence|incident)date|dateofloss",
    "a vague exposure": "^(weights?|volume|duration|insured)$",
    "a machine": "^(veh|vehicle|engine|horse)?(power|length|width|height|seats|doors|cylinders?|hp|kw|cc)$"
    "|^(fuel(type)?|enginesize|tonnage|bmi)$",
}
_KINDS = {"things": _THINGS, "days": r"\w*days", "months": r"\w*months", "written": r"written\w+"}


def ranked(role: str, columns: list[str]) -> list[list[str]]:
    """Return the columns whose names suit this role, in groups that are equally likely."""
    bare = {column: _bare(column) for column in columns}
    return [[c for c in bare if re.fullmatch(pattern, bare[c])] for pattern in NAMES[role].split()]


def named(role: str, columns: list[str]) -> list[str]:
    """Return the columns whose names suit this role, with the likeliest first."""
    return [*dict.fromkeys(column for group in ranked(role, columns) for column in group)]


def speaks_of(topic: str, column: str) -> bool:
    return bool(re.search(_TOPICS[topic], _bare(column)))


def is_incurred(column: str) -> bool:
    return bool(re.search("incur|^(total|gesamt)(amount|cost|loss|claim)?$", _bare(column)))


def is_recovery(column: str) -> bool:
    is_named = re.search("recover|salvage|subro|recours|regress", _bare(column))
    return bool(is_named) and not re.search(
        "(net|gross)of|before|after|less|[nr]recov|cost|fee|expens", _bare(column)
    )


def dates_a_payment(column: str) -> bool:
    return bool(re.match("tx|trans|pay|paid|post|book|buchung", _bare(column)))


def kind_of_exposure(column: str) -> str | None:
    """Return "things", "days", "months" or "written" if the name of an exposure column says so."""
    name = re.sub(r"[\W_]", "", folded(column.replace("{year}", "")))
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, name)), None)


def _bare(column: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"\(.*\)|\{year\}", "", folded(column)))
