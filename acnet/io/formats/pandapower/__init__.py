"""pandapower networks: into a Case, and a solution back into a network."""

from acnet.io.formats.pandapower.convert import from_net
from acnet.io.formats.pandapower.files import named_net, read_net
from acnet.io.formats.pandapower.solution import solution_json

__all__ = ["from_net", "named_net", "read_net", "solution_json"]
