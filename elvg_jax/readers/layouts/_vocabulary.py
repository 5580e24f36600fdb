"""What the name of a column means."""

import re
from functools import lru_cache
from typing import NamedTuple

# Where several columns have one meaning, a name before a bar is preferred to those after it.
_NAMES = {
    "strike": "strike strikes strikeprice strikepr strikepx strkpric exerciseprice basispreis k",
    "moneyness": "moneyness spotmoneyness relativestrike ks",
    "forward_moneyness": "forwardmoneyness fwdmoneyness kf",
    "log_moneyness": "logmoneyness logstrike logk",
    "bid": "bid bidprice bidpx pxbid bestbid bestbidprice closebid geld | bideod",
    "ask": "ask askprice askpx pxask bestask bestaskprice closeask offer offerprice "
    "bestoffer brief | askeod",
    "bid_vol": "bidiv ivbid ivb bidimpliedvol bidimpliedvolatility impliedvolbid | bidvol volbid "
    "bidvolatility",
    "ask_vol": "askiv ivask iva askimpliedvol askimpliedvolatility impliedvolask | askvol volask "
    "askvolatility offervol",
    "vol": "impliedvol impliedvolatility implvol implvolatility impvol iv ivol marketvol | midiv "
    "ivmid ivm midvol volmid | markiv | vol volatility vols sigma",
    "price": "mid midprice midpoint meanprice pxmid | mark markprice | price optionprice premium "
    "marketprice | settle settlementprice settleprice settlepr sttlmpric | settlement | close "
    "closeprice clspric | last lastprice lastsale lasttradeprice ltp pxlast",
    "maturity": "maturity t ttm texp tte tau years timetomaturity timetoexpiry timetoexpiration "
    "maturityyears expiryyears yearstoexpiry yearstomaturity yearfraction",
    "days": "days dte dtm daystoexpiry daystoexpiration daystomaturity maturitydays expirydays",
    "expiry": "expiry expiration expirydate expirationdate maturitydate exdate expiredate expdate "
    "optionexpiration expirydt xprydt expirdate | exp expires expirationtimestamp expireunix "
    "expirymonth contractmonth lasttradedateorcontractmonth | tenor term",
    "tenor": "",
    "date": "quotedate valuationdate tradedate asof asofdate datadate pricedate businessdate "
    "traddt | date | datepulled downloaddate snapshotdate fetchdate",
    "time": "quotedatetime quotereadtime quotetime quotetimestamp | timestamp creationtimestamp "
    "datetime snapshottime | time quoteunixtime tsrecv",
    "last_trade": "lasttradedate lasttradetime lastdate",
    "type": "optiontype callput putcall cp cpflag pc callorput putorcall optiontyp | type right",
    "is_put": "isput",
    "is_call": "iscall call",
    "symbol": "",
    "root": "root optionroot tradingclass",
    "underlying": "underlying underlyingsymbol underlyingticker | ticker actsymbol tckrsymb "
    "basecurrency | symbol secid",
    "spot": "spot spotprice s s0 | indexprice indexlevel estimateddeliveryprice",
    "underlying_price": "underlyingprice | underlyinglast underlyingmid underlyingclose "
    "underlyingvalue activeunderlyingprice undrlygpric stockprice stockpriceclose currentprice "
    "regularmarketprice stkpx",
    "forward": "forward fwd forwardprice impliedforward impfwd f | future futures futureprice "
    "futuresprice",
    "discount": "discount discountfactor df",
    "rate": "rate interestrate riskfreerate zerorate r",
    "dividend": "dividend dividendyield divyield q",
    "morning": "amsettlement amsettled amsetflag",
    "style": "style exercisestyle exercisetype exercise",
    "adjusted": "ssflag nonstandard isadjusted",
    "size": "contractsize multiplier sharespercontract",
}
MEANINGS = tuple(_NAMES)
VALUES = frozenset({"bid", "ask", "bid_vol", "ask_vol", "vol", "price"})
STRIKES = ("strike", "moneyness", "forward_moneyness", "log_moneyness")
TERMS = ("maturity", "days", "expiry", "tenor")
SIDES = {
    **dict.fromkeys(["call", "calls", "c", "ce"], "call"),
    **dict.fromkeys(["put", "puts", "p", "pe"], "put"),
}

_RANKED = {
    name: (meaning, rank)
    for meaning, names in _NAMES.items()
    for rank, alike in enumerate(names.split("|"))
    for name in alike.split()
}
_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)
# Units in brackets, the number that pandas gives a repeated name, and the time of a snapshot.
_TRIMMINGS = re.compile(r"(?<=\w)\s*[(\[].*[)\]]$|\.1$|[ _](?:1545|usd)$", re.IGNORECASE)
_IN_DAYS = re.compile(r"\bdays?\b", re.IGNORECASE)
_OF_BOTH_SIDES = VALUES | {"strike", "last_trade"}


class Name(NamedTuple):
    meaning: str  # empty if it is not known
    rank: int = 0
    side: str = ""  # "call" or "put", where the two stand side by side


def says_percent(name: str) -> bool:
    return bool(_PERCENT.search(name))


def squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", _PERCENT.sub("", name).lower())


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Name:
    word = squashed(_TRIMMINGS.sub("", name[:100])) or squashed(name[:100])
    if word in SIDES:
        return Name("", side=SIDES[word])
    if word in _RANKED:
        meaning, rank = _RANKED[word]
        return Name("days" if meaning in TERMS and _IN_DAYS.search(name) else meaning, rank)
    for mark, side in SIDES.items():
        for rest in (word.removeprefix(mark), word.removesuffix(mark)):
            if rest in _RANKED and _RANKED[rest][0] in _OF_BOTH_SIDES and len(rest) > 1:
                return Name(*_RANKED[rest], side)
    return Name("")
