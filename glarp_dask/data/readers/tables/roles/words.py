"""What the name of a column hints at. A hint alone never gives a role: the values must agree with it."""

import re

from glarp_dask.data.names import folded, tidy
from glarp_dask.data.readers.tables.times import part_named

# These patterns match a whole name, as `folded` spells it.
TIME = re.compile(
    r"(spike|event|unix|epoch)?[ _.]?"
    r"(times?|date|datetime|time[ _]?stamps?|datum|zeit|fecha|year|yr|epoch|ts)"
    r"([ _.]?[(\[]?(s|sec|seconds|ms|utc)[)\]]?)?|created([ _]?(at|utc))?|seconds|yyyymm(dd)?"
)
# These may as well name a measurement, so they count only where the values rise.
PERHAPS_TIME = re.compile(r"t|(time[ _]?)?(step|point)|day|week|month|hour|period|frame|volume|tr|sample|ds|")
SERIES = re.compile(
    r"(series|source|sender|src|from|user(name)?|account|author|unit|neuron|cluster|station|site|sensor|region"
    r"|county|country|city|ticker|symbol|node|channel|variable|name|label|unique)([ _.]?(id|name|code))?|id"
)
ACTOR = re.compile(r"sender|user|account|author|unit|neuron")
OTHER_END = re.compile(r"target|to|recipient|receiver|dst|dest(ination)?|.*[ _.]id|id|index|")
VALUE = re.compile(
    r"values?|counts?|n|y|cases|obs(ervation)?|obs_value|fallzahl|anzahl|wert|valeur|valor|casos"
)
TRIAL = re.compile(
    r"(trial|sweep|rep(eat|etition)?|run|episode|segment)s?([ _.]?(id|no|nr|num(ber)?|index|idx))?"
)

_PLACES = (
    r"stations?|stn|sta|sites?|sensor|ga[u]?ge|buoy|location|region|county|country|city|district|state|province"
    r"|municipality|area|store|shop|item|product|poste|estaci[oó]n|series|ticker|symbol"
    r"|stazione|stacja|messstelle|pegel|wban|usaf|wmo"
)
# These patterns match a whole name too, as `spaced` spells it.
PLACE = re.compile(
    rf"((num|no|id|code) )?({_PLACES})( ?(id|code|no|nr|num(ber|mer)?|name))?|(.* )?station (id|number)"
)
CODE = re.compile(
    r".+ (id|ident|identifier|code|fips|key|uid)|(id|code|codice|codigo|kod) .+|"
    r"(sta|sou|geo|obj|object|u|uu)id|identifier|fips|wban|usaf|wmo|zip( ?code)?|post ?code|ags|code ?\d"
)
PERHAPS_CODE = re.compile(
    r"id|code|key|no|nr|(.+ )(no|nr|num|number)|subject|participant|session|record|instant"
)
# The words that may stand beside the name of a value, as in Q_RR or GHI source, or alone.
FLAG_WORD = re.compile(
    r"q[acfn]?|qaqc|qual|quality|qualifiers?|qualit[aäe]\w*|kvalitet|kwaliteit|calidad|status|source"
    r"|provisional|definitive|validity|valid|estimated|imputed"
)
FLAG = re.compile(rf"((data|obs|value|is) )?({FLAG_WORD.pattern})( (code|cd|level|ind|\d))?|q_.+")
SURELY_FLAG = re.compile(r".*(flags?|flg)( \d+)?|flag .+|.+ (qc|attributes|cd)")
COORDINATES = {
    "lon": re.compile(r"(.+ )?(lon|long|longitude|lng)( (x|deg|degrees?|dd|e))?"),
    "lat": re.compile(r"(.+ )?(lat|latitude)( (y|deg|degrees?|dd|n))?"),
    "x": re.compile(r"x|easting"),
    "y": re.compile(r"y|northing"),
    "height": re.compile(r"(station )?(elev|elevation|alt|alti|altitude)( m)?"),
}
CALENDAR = re.compile(
    r"(.* )?(week ?day|wday|dow|day ?of ?(the )?(week|year|month)|week ?of ?year|season|wochentag"
    r"|dec(imal)? ?(date|year)|(year|yr|month|week|day) (no|nr|num|number|index)|time ?zone|tz|utc offset)"
)
PERIOD = re.compile(r"(.+ )?(year|semester|season|quarter|month|week|day|jour|period|half hour)( .+)?")
DATE = re.compile(r"(.+ )?(date|datum|timestamp|fecha|yyyymm\w*)( .+)?")
_TIME_WORD = re.compile(
    r"date|datum|time|stamp|zeit|fecha|week|woche|semaine|semana|yyyy|aaaa|^(data|day|tag)$"
)


def spaced(name: object) -> str:
    """`Region_Id`, `regionId` and `Region (ID)` as `region id`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(str(name)))
    return " ".join(re.findall(r"[^\W_]+", folded(parted)))


def mentions_time(name: object) -> bool:
    return bool(_TIME_WORD.search(folded(name)))


def names_a_time(name: object) -> bool:
    """Whether a column with this name may hold times, or a part of them."""
    return bool(TIME.fullmatch(folded(name)) or PERHAPS_TIME.fullmatch(folded(name)) or part_named(name))
