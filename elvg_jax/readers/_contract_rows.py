"""Read the rows that a user adds to the table of contract specifications."""

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_CONTRACT_ROWS
from elvg_jax.market.contracts._specs import ContractSpec, users_spec_from
from elvg_jax.readers._reading import Options
from elvg_jax.readers._tables import kind_by_names, table_in
from elvg_jax.readers._vocabulary import squashed
from elvg_jax.readers.load._sources import opened

_COLUMNS = (*ContractSpec._fields, "exchange", "source", "remarks", "notes", "comment")
_MAY_HAVE = f"Its header may have {', '.join(_COLUMNS)}"
_NAMES = {name: squashed(name) for name in _COLUMNS}
_KIND = kind_by_names(
    "contracts", f"a column 'names'. {_MAY_HAVE}", _NAMES, [{"names"}], MAX_CONTRACT_ROWS
)


def contract_rows(source: object) -> tuple[ContractSpec, ...]:
    (name, content), specs, place = opened(source, "contracts"), [], ""
    try:
        reading = table_in(content, _KIND, Options())
        for unknown in (name for name in reading.table.unread if not name.startswith("#")):
            raise InputError(f"{unknown[:40]!r} is no column. {_MAY_HAVE}")
        for row, is_misshapen in enumerate(reading.table.misshapen):
            place = f"on {reading.place(row)}, "
            if is_misshapen:
                raise InputError("it has more cells than the header: put a rule in quotes")
            specs.append(
                users_spec_from({column: reading.texts(column)[row] for column in _COLUMNS})
            )
    except InputError as error:
        raise InputError(f"cannot use the contracts in {name}: {place}{error}") from None
    return tuple(specs)
