"""A register of people of any size, for the benchmarks of scale.

    python -m benchmarks.generated_files.population 1000000 people.parquet

Names follow Zipf's law, and the stock of names grows more slowly than the population, so a larger
register has more namesakes. People live in households, some move, and a few have very many records.
"""

import argparse
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import islice
from string import ascii_uppercase
from typing import NamedTuple

import pandas as pd

from benchmarks.generated_files.noise import Noise, Row
from numpyro_partitions.data import write_table

_HOUSEHOLD_SIZES = {1: 30, 2: 34, 3: 16, 4: 14, 5: 6}
#: A person has k records with a chance of about k to this power: most have one, a few hundreds.
_SIZE_EXPONENT, _MOST_RECORDS = -2.6, 500
_DATE_FORMATS = {"%Y-%m-%d": 6, "%d/%m/%Y": 3, "%d %b %Y": 1}
_EARLIEST_BIRTH, _DAYS_OF_BIRTH = date(1930, 1, 1), 70 * 365
_ROADS = ("Road", "Street", "Lane", "Avenue", "Close")
_SHORT_ROADS = {"Road": "Rd", "Street": "St", "Lane": "Ln", "Avenue": "Ave"}


class _Stock(NamedTuple):
    first_names: dict[str, list[str]]  # by sex
    surnames: list[str]
    streets: list[str]
    towns: list[str]


def population(num_records: int, seed: int = 0) -> pd.DataFrame:
    """Shuffled rows of text, with the truth in `entity_id`."""
    noise = Noise(f"population {seed}")
    stock = _Stock(
        first_names={sex: noise.vocabulary(round(3 * num_records**0.5) + 50) for sex in "FM"},
        surnames=noise.vocabulary(round(2 * num_records**0.75) + 50),
        streets=noise.vocabulary(round(num_records**0.7) + 20),
        towns=noise.vocabulary(round(num_records**0.5) + 5, ("ton", "ham", "ford", "by", "")),
    )
    rows = _records(noise, stock)
    # In parts, since a dictionary for each of millions of records would fill the memory.
    sizes = [min(100_000, num_records - start) for start in range(0, num_records, 100_000)]
    table = pd.concat(pd.DataFrame(islice(rows, size), dtype=object) for size in sizes)
    table = table.sample(frac=1, random_state=seed, ignore_index=True)
    return table.assign(entity_id=pd.factorize(table["entity_id"])[0])


def _records(noise: Noise, stock: _Stock) -> Iterator[Row]:
    sizes = range(1, _MOST_RECORDS + 1)
    number = 0
    while True:
        home, surname = _home(noise, stock), noise.skewed(stock.surnames, 0.7)
        for born in _births(noise):
            sex = noise.choice("FM")
            person: Row = {
                "first_name": noise.skewed(stock.first_names[sex], 0.9),
                "surname": surname if noise.chance(0.85) else noise.skewed(stock.surnames, 0.7),
                "sex": sex,
                "entity_id": str(number := number + 1),
            }
            earlier_home = _home(noise, stock) if noise.chance(0.15) else home
            for _ in range(noise.skewed(sizes, -_SIZE_EXPONENT)):
                yield _miscopy(noise, person | noise.choice([home, earlier_home]), born)


def _home(noise: Noise, stock: _Stock) -> Row:
    town = noise.skewed(range(len(stock.towns)), 0.9)
    street = noise.skewed(range(len(stock.streets)), 0.5)
    # A postcode follows from the town and the street, so the three agree together.
    letters = "".join(ascii_uppercase[street // 26**place % 26] for place in (0, 1))
    road = _ROADS[street % len(_ROADS)]
    return {
        "address": f"{noise.randint(1, 150)} {stock.streets[street]} {road}",
        "town": stock.towns[town],
        "postcode": f"{stock.towns[town][:2].upper()}{town % 100} {street % 9 + 1}{letters}",
        "phone": f"0{100 + town % 900} {noise.digits(6)}",
    }


def _births(noise: Noise) -> list[date]:
    """Up to two adults of about one age, and then children, of whom a few are twins."""
    first = _EARLIEST_BIRTH + timedelta(noise.randrange(_DAYS_OF_BIRTH))
    births = [first]
    for place in range(1, noise.weighted(_HOUSEHOLD_SIZES)):
        years_later = noise.gauss(0, 4) if place == 1 else noise.uniform(20, 38)
        is_twin = place > 2 and noise.chance(0.05)
        births.append(births[-1] if is_twin else first + timedelta(round(365 * years_later)))
    return births


def _miscopy(noise: Noise, person: Row, born: date) -> Row:
    cells = {name: text or "" for name, text in person.items()}
    first_name, surname = noise.typo(cells["first_name"], 0.08), noise.typo(cells["surname"], 0.08)
    if noise.chance(0.03):
        first_name = first_name[0]
    elif noise.chance(0.01):
        first_name, surname = surname, first_name
    if noise.chance(0.04):
        born += timedelta(noise.choice([-365, -30, -1, 1, 30, 365]))
    row: Row = {
        "first_name": noise.recase(first_name, 0.1),
        "surname": noise.recase(surname, 0.1),
        "sex": cells["sex"],
        "born": born.strftime(noise.weighted(_DATE_FORMATS)),
        "address": noise.typo(noise.abbreviate(cells["address"], _SHORT_ROADS, 0.3), 0.08),
        "town": noise.typo(cells["town"], 0.03),
        "postcode": noise.typo(cells["postcode"], 0.03),
        "phone": noise.typo(cells["phone"], 0.03),
        "entity_id": cells["entity_id"],
    }
    return noise.blank(row, sex=0.05, born=0.1, address=0.08, town=0.05, postcode=0.15, phone=0.4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write a register of invented people.")
    parser.add_argument("records", type=int)
    parser.add_argument("file")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    write_table(population(args.records, args.seed), args.file)
