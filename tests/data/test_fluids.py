"""Named fluids, against values that the correlations were not taken from."""

import numpy as np
import pytest
from fluids.atmosphere import ATMOSPHERE_1976
from iapws.humidAir import Air

import calib
from calib.data import fluids
from tests.data.sheets import AREA, RIG, Q, loss_of, refusal, save, table, understood
from tests.support import GRAVITY


def at(name, kelvin=298.15, pascals=101325.0):
    return [float(x) for x in fluids.properties(name, np.asarray(kelvin), np.asarray(pascals))]


@pytest.mark.parametrize(("kelvin", "pascals"), [(260, 7e4), (293.15, 101325), (400, 2e6)])
def test_air_follows_iapws(kelvin, pascals):
    theirs = Air(T=kelvin, P=pascals / 1e6)
    density, viscosity = at("air", kelvin, pascals)
    assert (density, viscosity) == (
        pytest.approx(theirs.rho, rel=1e-3),
        pytest.approx(theirs.mu, rel=0.015),
    )


def test_the_other_fluids_agree_with_perrys_correlations():
    from chemicals import viscosity, volume
    from chemicals.dippr import EQ101, EQ102, EQ105
    from chemicals.identifiers import MW

    for name, cas in fluids._LIQUIDS.items():
        if name != "glycerol":  # which Perry's tables lack
            rho = EQ105(298.15, *volume.rho_data_Perry_8E_105_l.loc[cas].iloc[1:5]) * MW(cas) / 1000
            mu = EQ101(298.15, *viscosity.mu_data_Perrys_8E_2_313.loc[cas].iloc[1:6])
            assert at(name) == [pytest.approx(rho, rel=0.01), pytest.approx(mu, rel=0.05)], name
    for name, (cas, _) in fluids._GASES.items():
        ideal = 101325 * MW(cas) / 1000 / (8.314462 * 298.15)
        mu = EQ102(298.15, *viscosity.mu_data_Perrys_8E_2_312.loc[cas].iloc[1:5])
        assert at(name) == [pytest.approx(ideal, rel=0.006), pytest.approx(mu, rel=0.03)], name


def test_outside_its_phase_a_fluid_has_no_properties():
    assert np.isnan(
        [at("ethanol", 360), at("carbon_dioxide", 230, 1.5e6), at("air", 300, 5e6)]
    ).all()


def air_sheet(pascals, kelvin=293.15):
    air = Air(T=kelvin, P=pascals / 1e6)
    flow = 10 * Q
    return flow, loss_of(flow, viscosity=air.nu) * air.rho * GRAVITY


@pytest.mark.parametrize(
    ("above", "more", "keywords", "pascals"),
    [
        ([], [], {"fluid": "air"}, 101325),
        ([], [], {"fluid": "Luft", "pressure": "2 barg"}, 301325),
        ([], [], {"fluid": "air", "atmosphere": "85 kPa"}, 85000),
        ([["Fluid", "Air"], ["Pressure", 3, "bara"]], [], {}, 3e5),
        ([["Air at 20 °C"]], [("Pressure (mmHg)", 700)], {}, 93326),
        ([], [("Working fluid", "air")], {}, 101325),
    ],
)
def test_a_pipe_of_air(above, more, keywords, pascals, tmp_path):
    flow, drop = air_sheet(pascals)
    path = save(tmp_path, above + table(("V (m/s)", flow / AREA), ("dP (Pa)", drop), *more))
    data = understood(path, **RIG, **keywords)
    assert "Air" in " ".join(data.reading["notes"])
    fit = calib.fit(path, **RIG, **keywords)
    assert fit.parameters["k_e"].value == pytest.approx(1.5e-4, rel=0.005)


def test_air_against_a_water_manometer_and_between_two_gauges(tmp_path):
    flow, drop = air_sheet(101325)
    legs = drop / GRAVITY / (998.2 - ATMOSPHERE_1976(0).rho)
    for columns, keywords in (
        ([("Manometer (m)", legs)], {"manometer_fluid": "water"}),
        ([("p1 (Pa)", drop / 2), ("p2 (Pa)", -drop / 2)], {}),
    ):
        path = save(tmp_path, table(("Air flow (m3/s)", flow), *columns))
        fit = calib.fit(path, **RIG, **keywords)
        assert fit.parameters["k_e"].value == pytest.approx(1.5e-4, rel=0.005)


def test_air_taken_for_water_is_pointed_out(tmp_path):
    flow, drop = air_sheet(101325)
    with pytest.raises(calib.InputError, match="--fluid air"):
        calib.fit(save(tmp_path, table(("Q (m3/s)", flow), ("dP (Pa)", drop))), **RIG)


def test_a_pressure_that_could_be_absolute_or_gauge_is_asked_about(tmp_path):
    flow, drop = air_sheet(3e5)
    path = save(tmp_path, table(("Q (m3/s)", flow), ("dP (Pa)", drop), ("Pressure (bar)", 2)))
    assert "absolute or gauge" in str(refusal(path, fluid="air", **RIG))
