from numpyro_partitions.infer.block import Choice
from numpyro_partitions.infer.model import Program, Survey


def claim(program: Program, survey: Survey) -> list[Choice]:
    """Blocks for the sites that this module updates; `AutoGibbs` finds blocks for the rest."""
    return []
