"""Reading a file or table, in any supported layout, into a counts Dataset.

`counts.read` runs these steps:

    1. `sources` opens the source as a `Grid` of text cells.
    2. `header` finds the header, and gives a `Table`. `melting` reshapes some wide ones.
    3. `down` or `across`, by the way that the dates run, gives each column a role and parses
       the numbers into `Measure`s, which are (region, day, value) entries.
    4. `signals` and `judging` decide which measures are counts, rates or levels.
    5. `assembly` puts the measures on one grid of regions and dates.

Each step writes what it decided in a `Record`. Where the table leaves a doubt that matters, the
step raises a `Question`, an error that lists the options that would settle it.
"""
