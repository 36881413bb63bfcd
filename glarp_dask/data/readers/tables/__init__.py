"""Tables in any of the usual spellings: text, Excel, JSON Lines and Parquet.

**Roles.** Each column gets a role from its values and its name. Identifiers, flags, parts of dates, text, row
numbers and a `Total` are left out with a warning; list one in `value` to read it. Flags are not applied.
Latitude and longitude place the series.

**Names.** In a long table, the fewest columns that tell the rows apart name the series, as in `Bayern / 60+`.
Columns that you list in `series` are joined by `→`, and several in `value` give a series each. A pair of time
and series without a row is missing, or zero with `absent="zero"`. Names stay text, so `007` keeps its zeros,
and a repeated name becomes `name (2)`. Without a header, columns are numbered from 0, as in
`time=2, series=0`. Without a time column, rows are steps.

**Spelling.** These are found without help, and the options in brackets overrule what is found:

- The encoding (`encoding`): UTF-8, UTF-16 and UTF-32, and Windows-1252 with a warning. Text that looks like
  another code page is refused.
- The separator (`separator`): comma, semicolon, tab, bar or spaces, with any line ends.
- What surrounds the table (`header`, `skip_rows`): titles, comments, units, formats, footers and a last row
  of totals.
- Numbers (`decimal`): `1,234.5`, `1.234,5`, `1 234,5` and `TRUE`. Currency, percent and footnote signs are
  dropped. `<1` is 0.5 and `>9` is 9, with a warning.
- Missing values (`missing`): empty cells, `NA`, `null`, `-`, `#N/A` and the like, infinities, and a code that
  the file's notes declare. Other likely codes get a warning.
"""
