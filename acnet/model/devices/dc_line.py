"""A DC link: power out at one bus and in at another, less its losses, with a converter at each end."""

from acnet.case.devices import DcLine
from acnet.model.cores import pay_curve
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _dc_line(line: DcLine, builder: DeviceBuilder) -> None:
    p = builder.set_points_while(builder.fed, "p_mw", line.min_p_mw, line.max_p_mw)
    q_from = builder.set_points_while(builder.fed, "q_from_mvar", line.min_q_from_mvar, line.max_q_from_mvar)
    q_to = builder.set_points_while(builder.fed, "q_to_mvar", line.min_q_to_mvar, line.max_q_to_mvar)
    for t in builder.periods:
        builder.power(line.bus, t, -p[t], q_from[t])
        builder.power(line.to_bus, t, (1 - line.loss_share) * p[t] - line.loss_mw * builder.fed[t], q_to[t])
        pay_curve(builder, "p", t, line.cost, p[t], builder.fed[t])
    for bus, vm_pu in ((line.bus, line.vm_from_pu), (line.to_bus, line.vm_to_pu)):
        if line.holds_voltage and vm_pu:
            builder.hold_voltage(bus, vm_pu)
