"""Outbreaks that are simulated case by case, with no code of the package."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-01")


def gamma_days(rng, mean, sd, size):
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, size)


def outbreak(rng, r, k, interval, *, index_cases=1, last_day=400, most=3000):
    """Each case's day and its infector's place, or −1. `r` is a number, or a function of the day.

    It stops early at the generation that passes `most` cases.
    """
    days, infectors = [0] * index_cases, [-1] * index_cases
    generation = list(range(index_cases))
    while generation and len(days) < most:
        born = len(days)
        for case in generation:
            mean = r(days[case]) if callable(r) else r
            offspring = rng.poisson(mean if np.isinf(k) else rng.gamma(k, mean / k))
            waits = np.maximum(np.round(gamma_days(rng, *interval, offspring)), 1).astype(int)
            days += (days[case] + waits).tolist()
            infectors += [case] * offspring
        generation = [case for case in range(born, len(days)) if days[case] <= last_day]
    return np.array(days), np.array(infectors)


def dates(days):
    return START + pd.to_timedelta(days, unit="D")


def daily_table(days, last_day, first_day=0):
    """The counts of cases on these days."""
    cases = np.bincount(days[days <= last_day], minlength=last_day + 1)[first_day:]
    return pd.DataFrame({"date": dates(np.arange(first_day, last_day + 1)), "new_cases": cases})


def line_list(days, infectors, last_day):
    """The cases up to a day, with their infectors."""
    named = np.where(infectors < 0, "", np.char.add("c", infectors.astype(str)))
    names = [f"c{case}" for case in range(days.size)]
    table = pd.DataFrame({"id": names, "infector": named, "onset_date": dates(days)})
    return table[days <= last_day]
