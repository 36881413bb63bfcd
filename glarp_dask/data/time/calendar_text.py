"""One date as people write it. Whole columns go through `dates`, which asks here once for each spelling."""

import datetime
import re

# In the syntax that both Python and RE2 accept. The last group is the year of `Wed Oct 10 20:19:24 2018`.
STAMP = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[t ,:_]+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|z|[a-z]{2,5})?(?P<year> \d{4})?)?$"
)

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
_NOISE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年m]\s?(\d\d?)(?:[-/. 月]\s?(\d\d?)[日.]?)?月?|(\d\d)(\d\d))")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?")


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def parse_date(text: str, dayfirst: bool) -> datetime.date | None:
    """The day, or the first day of the period, that `text` names; None if it names none."""
    text = _NOISE.sub("", text.lower()).strip(" ,")
    try:
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = (*filter(None, found.groups()), "1")[:3]
        elif found := YEAR_LAST.fullmatch(text):
            day, month = (found[1], found[3]) if dayfirst else (found[3], found[1])
            year = found[4]
        elif found := _MONTH_AND_YEAR.fullmatch(text):
            year, month, day = found[2], found[1], "1"
        elif found := _QUARTER.fullmatch(text):
            year, month, day = found[1] or found[4], str(3 * int(found[2] or found[3]) - 2), "1"
        elif found := _WEEK.fullmatch(text):
            return datetime.date.fromisocalendar(int(found[1]), int(found[2]), int(found[3] or 1))
        else:
            year, month, day = _with_named_month(text)
        return datetime.date(_full_year(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _with_named_month(text: str) -> tuple[str, str, str]:
    (word,) = re.findall(r"[^\d\s,./'-]+", text)
    numbers = re.findall(r"\d+", text)
    if word not in MONTHS or len(numbers) not in (1, 2) or max(map(len, numbers)) not in (2, 4):
        raise ValueError(text)
    if len(numbers) == 1:
        return numbers[0], str(MONTHS[word]), "1"
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return year, str(MONTHS[word]), day


def looks_like_time(text: str) -> bool:
    """Whether `text` is a date, a time of day or both."""
    found = re.match(STAMP, text) if len(text) < 64 and re.search(r"\d", text) else None
    if found is None or not found["date"]:
        return found is not None
    date = found["date"] + (found["year"] or "")
    return bool(parse_date(date, True) or parse_date(date, False))
