"""Reports that come late: a table's versions, and the model of the delay that they show.

`versions` arranges the versions as a reporting triangle. `distribution` fits one delay distribution
to all regions, and `departures` adjusts it for the latest version and for each region. `learning`
runs those steps, and `lateness` holds the result that models read.
"""
