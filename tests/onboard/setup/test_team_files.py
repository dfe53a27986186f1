import ast
from pathlib import Path

import pytest
from typer.testing import CliRunner

from formation.px4.release import USUAL
from longbase.cli import build_app
from onboard.records.calibration.reader import read_imu_noise, read_uwb
from onboard.setup.px4_parameters import PARAMETERS, wanted_parameters
from onboard.setup.team_files import write_team
from onboard.vehicle import load_vehicle
from userfiles.errors import InputError


@pytest.mark.parametrize(("options", "count"), [([], 2), (["--aircraft", "6"], 6)])
def test_a_new_team_knows_its_members_and_shares_a_private_key(tmp_path, options, count):
    assert CliRunner().invoke(build_app(), ["init", str(tmp_path / "team"), *options]).exit_code == 0
    team = [load_vehicle(path) for path in sorted((tmp_path / "team").glob("uav*.yaml"))]
    assert [sorted([v.index, *v.peer_indices]) for v in team] == [list(range(count))] * count
    assert all(vehicle.flight.estimate_only for vehicle in team)
    assert len({vehicle.read_key() for vehicle in team}) == 1
    assert team[0].link.key_file.stat().st_mode & 0o077 == 0
    assert read_imu_noise(team[-1].calibration.imu).gyro_white > 0
    assert read_uwb(team[-1].calibration.uwb).noise_m > 0
    ast.parse((tmp_path / "team/flight.py").read_text())
    with pytest.raises(InputError, match="longbase calibrate camera"):
        team[0].read_rig()


def test_each_team_has_its_own_key_and_nothing_is_overwritten(tmp_path):
    for name in "ab":
        write_team(tmp_path / name, 2)
    key = (tmp_path / "a/link.key").read_text()
    assert key != (tmp_path / "b/link.key").read_text()
    with pytest.raises(InputError, match="exists already"):
        write_team(tmp_path / "a", 3)
    assert key == (tmp_path / "a/link.key").read_text() and not (tmp_path / "a/uav2.yaml").exists()


def parameter_rows(path):
    return {row[2]: row for line in path.read_text().splitlines() if len(row := line.split("\t")) == 5}


def test_the_parameter_file_has_qgroundcontrols_five_columns_and_suits_the_vehicle_file(tmp_path):
    write_team(tmp_path, 2)
    rows = parameter_rows(tmp_path / "px4/uav1.params")
    wanted = wanted_parameters(1, load_vehicle(tmp_path / "uav1.yaml").flight, USUAL)
    assert set(rows) == set(wanted)
    assert rows["MAV_SYS_ID"] == ["2", "1", "MAV_SYS_ID", "2", "6"]
    assert (rows["EKF2_EV_CTRL"][4], rows["COM_OF_LOSS_T"][4], rows["GF_MAX_HOR_DIST"][4]) == ("6", "9", "9")
    assert all(wanted[name].allows(float(rows[name][3])) for name in wanted)


def test_no_two_aircraft_return_at_one_height(tmp_path):
    write_team(tmp_path, 3)
    files = sorted((tmp_path / "px4").iterdir())
    assert [float(parameter_rows(path)["RTL_RETURN_ALT"][3]) for path in files] == [30, 40, 50]
    thirds = wanted_parameters(2, load_vehicle(tmp_path / "uav2.yaml").flight, USUAL)["RTL_RETURN_ALT"]
    assert not thirds.allows(40)


def test_the_manual_gives_each_parameter_its_value():
    lines = (Path(__file__).parents[3] / "docs/px4.md").read_text().splitlines()
    rows = [line.split("|") for line in lines if line.startswith("|")]
    for name, parameter in PARAMETERS.items():
        values = [row[2].strip() for row in rows if f"`{name}`" in row[1]]
        assert values == [f"{parameter.value:.10g}"], name


def test_the_service_that_starts_at_boot_has_nothing_to_fly(tmp_path):
    write_team(tmp_path, 2)
    unit = (tmp_path / "longbase@.service").read_text().splitlines()
    assert [line.split()[1:] for line in unit if line.startswith("ExecStart")] == [["fly", "%i.yaml"]]
