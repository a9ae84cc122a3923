"""pandapower networks: into a Case, and a solution back into a network."""

from acnet.io.formats.pandapower.convert import from_net
from acnet.io.formats.pandapower.files import named_net, read_net
from acnet.io.formats.pandapower.solution import solution_json
from acnet.io.formats.pandapower.three_phase import unbalanced_case

__all__ = ["from_net", "named_net", "read_net", "solution_json", "unbalanced_case"]
