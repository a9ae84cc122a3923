"""A shunt draws step × rating × w. A step that is a decision is written in binary digits."""

from acnet.case.devices import Shunt
from acnet.model.block import Expr, total
from acnet.model.device_builder import DeviceBuilder, add_device
from acnet.model.relations import BinaryProduct


@add_device.register
def _shunt(shunt: Shunt, builder: DeviceBuilder) -> None:
    if builder.system.case.unbalanced:
        _on_legs(shunt, builder)
        return
    steps = []
    for t in builder.periods:
        w = builder.squared_voltage(shunt.bus, t)
        drawn = shunt.step * w
        if shunt.controllable:
            digits = {2**k: builder.binary("digit", t, k) for k in range(shunt.max_step.bit_length())}
            gated = {worth: builder.var("w", t, 0.0, w.ub, worth, size=1) for worth in digits}
            for worth, digit in digits.items():
                builder.relate(BinaryProduct(builder.key(t, "step", worth), gated[worth], digit, w))
            steps.append(total(worth * digit for worth, digit in digits.items()))
            builder.require("max_step", t, steps[t] <= shunt.max_step)
            drawn = total(worth * part for worth, part in gated.items())
        builder.power(shunt.bus, t, -shunt.p_mw * drawn, -shunt.q_mvar * drawn)
    if steps:
        builder.report("step", steps)


def _on_legs(shunt: Shunt, builder: DeviceBuilder) -> None:
    """The grid's model makes each leg an impedance, so the step only scales the power at 1 pu."""
    steps: list[Expr] = [shunt.step] * len(builder.periods)
    if shunt.controllable:
        block = builder.system.block
        steps = [block.integer("shunt_step", builder.key(t), 0, shunt.max_step) for t in builder.periods]
        builder.report("step", steps)
    for t, step in enumerate(steps):
        builder.power(shunt.bus, t, shunt.p_mw and -shunt.p_mw * step, shunt.q_mvar and -shunt.q_mvar * step)
