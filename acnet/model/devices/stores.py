"""Stores that are little more than the storage core: batteries, heat, gas, hydrogen and vehicles."""

from acnet.case.devices import Battery, Ev, GasStore, HeatStore, Hydrogen
from acnet.model.cores import deliver, store
from acnet.model.device_builder import DeviceBuilder, add_device


@add_device.register
def _battery(battery: Battery, builder: DeviceBuilder) -> None:
    deliver(builder, battery, store(builder, battery).net)


@add_device.register
def _heat_store(tank: HeatStore, builder: DeviceBuilder) -> None:
    for t, heat in enumerate(store(builder, tank).net):
        builder.heat(tank.heat_node, t, heat)


@add_device.register
def _gas_store(tank: GasStore, builder: DeviceBuilder) -> None:
    for t, flow in enumerate(store(builder, tank, size=builder.system.sizes.gas_m3_per_h).net):
        builder.gas(tank.gas_node, t, flow)


@add_device.register
def _hydrogen(plant: Hydrogen, builder: DeviceBuilder) -> None:
    offtake = builder.owed_set_points("offtake_mw", plant.min_offtake_mw, plant.max_offtake_mw)
    deliver(builder, plant, store(builder, plant, withdrawn_mw=offtake).net)
    for t, price in enumerate(builder.series(plant.offtake_price_per_mwh)):
        builder.pay(-price * offtake[t])


@add_device.register
def _ev(ev: Ev, builder: DeviceBuilder) -> None:
    window = ev.window(len(builder.periods), builder.hours)
    stored = store(builder, ev, window=set(window))
    needed = ev.required_e_mwh - builder.shortfall("charge", window[-1], ev.required_e_mwh, ev.required_e_mwh)
    builder.require("departure", window[-1], stored.level[window[-1]] >= needed)
    for t, p in enumerate(stored.net):
        builder.power(ev.bus, t, p)
