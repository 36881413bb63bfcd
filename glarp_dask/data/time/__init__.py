"""Dates, time steps and bins.

**Spellings.** Times may stand in one column or in several:

- Dates: ISO, `31/01/2021`, `1/31/21 2:56 PM`, `31 Jan 2021`, `20210131`, `2021013114:30`, and `2021031` for
  the 31st day of the year.
- Months and quarters: `202101`, `2021M01`, `2021 JAN`, `2021-Q1`.
- Weeks: `2021-W05`, `2021w5`, `KW 5/2021`; also `202105` or `2021-05` if later rows pass 12.
- Numbers: epoch seconds to nanoseconds, decimal years, and spreadsheet days in a column named `date`.
- Parts, as in `time=["year", "week"]`: year, quarter, month, week, dekad, pentad, day, hour (24 is midnight),
  and a time of day such as `0930`.

Month names are English. Two-digit years lie in 1969–2068, unless that tears a record apart: 61 to 78 are then
1961–1978. A week is dated by its first day, which is Monday for ISO and Sunday for CDC (MMWR). A week 53, its
absence, or a name such as `epiweek` decides between them. Otherwise ISO is assumed, unless `weeks` is given.

**Steps.** Times within a fifth of a step of the grid are moved onto it. `attrs["step"]` names the calendar:

- Hours, days, business days and months: `1h`, `D`, `B`, `MS`.
- Some weekdays: `Mon-Sat`, `Mon,Wed,Fri`.
- Opening hours: `Mon-Fri 09:30-16:00/30min`, `Mon-Sun 07:00,14:00,21:00`.
- Half months, dekads and pentads: `month days 1,11,21`.
- Composites that restart each year: `year days 1-361/8`.

A pattern must come round about three times, and be unlikely by chance. One open Sunday makes the other
Sundays gaps.

**Zones.** UTC offsets are read. With `timezone`, steps shorter than a day follow elapsed time, while days,
months and opening hours follow the local clock. The order of the rows tells apart the hour that comes twice
in autumn.
"""
