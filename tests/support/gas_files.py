"""A small matgas file, MPNG case and MATPOWER grid, with the files that link them."""

import json

# Units are filled in: pressures, then a diameter, a length, flows, a power and prices.
MATGAS = """function mgc = two-towns
mgc.gas_specific_gravity = 0.6;
mgc.specific_heat_capacity_ratio = 1.4;  % unitless
mgc.temperature = 288;
mgc.compressibility_factor = 1;
mgc.sound_speed = 360
mgc.standard_density = 0.75;
mgc.energy_factor = {energy!r};
{units}

% id p_min p_max p_nominal junction_type status pipeline_name edi_id lat lon
mgc.junction = [
1 {low!r} {high!r} {held!r} 1 1 'north line' '1' 50.5 -3
2 {low!r} {high!r} {low!r} 0 1 'north line' '2' 50.6 -2
3 {low!r} {high!r} {low!r} 0 1 'north line' '3' 50.7 -1
];

mgc.pipe = [
7 2 3 {diameter!r} {length!r} 0.01 {low!r} {high!r} 1
];

mgc.compressor = [
5 1 2 1 1.5 {power!r} 0 {most!r} {low!r} {high!r} {low!r} {high!r} 1 10 1
];

mgc.receipt = [
1 1 0 {most!r} 0 1 1 {offer!r}
];

mgc.delivery = [
1 3 0 {most!r} {town!r} 0 1 0
2 3 0 {most!r} 0 1 1 {bid!r}
];
end
"""
GRID = """function mpc = grid
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 110 1 1.1 0.9;
2 1 80 0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
1 0 0 90 -90 1 100 1 100 0 0 0 0 0 0 0 0 0 5 0 0;
2 0 0 90 -90 1 100 1 100 0 0 0 0 0 0 0 0 0 5 0 0;
];
mpc.branch = [1 2 0 0.01 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 90 0; 2 0 0 2 10 0];
"""
MPNG = """function mgc = gas
mgc.version = '1';
mgc.pbase = 500; mgc.fbase = 50; mgc.wbase = 100;
mgc.node.info = [
1 2 400 400 400 0 0 1e4 1e4 0 2;
2 1 400 600 300 0 0 1e4 1e4 0 2;
3 1 400 600 400 0 0 1e4 1e4 30 2;
];
mgc.node.dem = [0 0; 0 0; 20 10];
mgc.node.demcost = 1e4 * [0 0; 0 0; 5 2];
mgc.well = [1 0 400 90 0 1 3000];
mgc.pipe = [2 3 0 0.1 20 50 80 -80 10];
mgc.comp = [1 2 1 0 0 0 1.25 4 0.25 0 0.002 0 80 20];
mgc.sto = [];
mgc.nodenames = {'Field', 'Station', 'Town'};
"""
CONNECTION = """function connect = day
connect.version = '1';
connect.power.time = [16 8];
connect.power.demands.pd = [0 0; 40 80];
connect.power.demands.qd = [0 0; 0 0];
connect.power.cost = 5000;
connect.power.sr = [];
connect.power.UC = [];
connect.power.ramp_time = [];
connect.power.energy = [];
connect.interc.comp = [1 2];
connect.interc.term = [2 1 0.01];
"""


def matgas(units="mgc.units = 'si';", pa=1.0, m=1.0, bore_m=1.0, kg_per_s=1.0, watt=1.0, energy=2.5e-8):
    """The same network in any units, each of which is given by its size in SI."""
    pressures = {"low": 3e6 / pa, "high": 6e6 / pa, "held": 4e6 / pa}
    flows = {"most": 200 / kg_per_s, "town": 20 / kg_per_s, "offer": 0.2 * kg_per_s, "bid": 0.5 * kg_per_s}
    sizes = {"diameter": 0.5 / bore_m, "length": 5e4 / m, "power": 5e7 / watt}
    return MATGAS.format(units=units, energy=energy, **pressures, **flows, **sizes)


def links(*changes, **top):
    """Each link feeds the second generator from the second delivery, unless its changes say otherwise."""
    usual = {"delivery": {"id": "2"}, "gen": {"id": "2"}, "status": 1}
    usual["heat_rate_curve_coefficients"] = [0, 2e6, 0]
    entries = {str(k): usual | change for k, change in enumerate(changes or [{}], 1)}
    return json.dumps({**top, "it": {"dep": {"delivery_gen": entries}}}, indent=1)


def written(folder, **texts):
    """The paths of the files. A name ends in .json if its text is JSON, and otherwise in .m."""
    paths = [folder / f"{name}.{'json' if text.startswith('{') else 'm'}" for name, text in texts.items()]
    for path, text in zip(paths, texts.values(), strict=True):
        path.write_text(text, "utf-8")
    return paths


def edited(text, *changes):
    """The text with each old part, which must be in it, replaced by the new one that follows."""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new, 1)
    return text
