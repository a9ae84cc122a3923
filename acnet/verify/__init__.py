"""The independent check: a plan under the exact physics, recomputed from the case and the set points."""

from acnet.verify.checker import check
from acnet.verify.findings import Verdict

__all__ = ["Verdict", "check"]
