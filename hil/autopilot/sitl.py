"""The user's own PX4 SITL build, as a process whose clock and sensors are the bench's."""

import os
import select
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from hil.autopilot.board import Port
from hil.autopilot.hil_messages import HilMessages, motors_of
from hil.autopilot.udp import LOOPBACK, Udp, free_ports
from hil.motion import STEP_NS
from hil.multirotor import ROTORS
from hil.sensors.avionics import FlightSensors
from onboard.setup.px4_parameters import PARAMETERS
from onboard.slam.arrays import Array
from userfiles.errors import InputError

_GENERIC_QUADROTOR = "10016"
_START_TIMEOUT_S = 30.0
_PATIENCE_S = 0.25  # for a step that should be answered
_GLANCE_S = 0.001  # for one that may not be: at start-up, and in Offboard before the first setpoint
# Ends PX4's process group when its input closes, so that PX4 does not outlive even a bench that is killed.
_TETHER = 'exec 3<&0 </dev/null; (read _ <&3; kill -KILL 0) & exec "$@"'

# Not every release has each of these.
_BENCH_PARAMETERS: dict[str, float] = {
    "IMU_INTEG_RATE": 250,
    "EKF2_GPS_DELAY": 10,
    "SENS_GPS0_DELAY": 10,
    # Its simulated battery falls at once to a floor, which the bench sets. One sent over MAVLink would
    # not do: PX4 takes it to have no flight time left, and refuses every mode.
    "SIM_BAT_DRAIN": 1,
    "SIM_BAT_MIN_PCT": 100,
    "BAT1_V_LOAD_DROP": 0,
    "COM_LOW_BAT_ACT": 0,  # as on real boards; SITL's start-up changes it
    # The field is that of one place, whatever the scenario's start.
    "EKF2_DECL_TYPE": 0,
    "EKF2_MAG_DECL": 3.0,
    "EKF2_MAG_CHECK": 0,
    **{f"CA_ROTOR{n}_PX": forward for n, (forward, _, _) in enumerate(ROTORS)},
    **{f"CA_ROTOR{n}_PY": -left for n, (_, left, _) in enumerate(ROTORS)},
}
_NO_FLIGHT_LOG = {"SDLOG_MODE": -1, "SDLOG_BACKEND": 0}  # before v1.17, and from it


def find_build(folder: Path) -> Path:
    """From PX4's source folder or its build folder, the one that holds bin/px4 and etc."""
    for build in (folder, folder / "build" / "px4_sitl_default"):
        if (build / "bin" / "px4").is_file() and (build / "etc" / "init.d-posix" / "rcS").is_file():
            return build.resolve()
    cause = "holds no PX4 SITL build" if folder.is_dir() else "is not a folder"
    raise InputError(folder, cause, "Give the PX4 folder that has build/px4_sitl_default/bin/px4.")


class Sitl:
    """A `Board`. It starts with fresh parameters and on free ports, so it disturbs no other PX4.

    Its console output and any flight log go to `folder`, or else are deleted when it closes.
    """

    def __init__(
        self, build: Path, system_id: int, parameters: Mapping[str, float], folder: Path | None = None
    ) -> None:
        self._name = f"PX4 (system {system_id})"
        self._messages = HilMessages(system_id)
        self._motors, self._answered_ns, self._in_step = np.zeros(4), 0, False
        self._battery_pct, self._target = 100, {"target_system": system_id, "target_component": 1}
        with ExitStack() as stack:
            work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="longbase-px4-")))
            if folder is not None:
                (folder / "log").mkdir(parents=True, exist_ok=True)
                (work / "log").symlink_to((folder / "log").resolve())
            self._console = (folder or work) / "console.txt"
            server = stack.enter_context(socket.create_server((LOOPBACK, 0)))
            simulator_port, link_ports = server.getsockname()[1], free_ports(3)
            companion, ground, self._cockpit = links = [Udp(port) for port in link_ports]
            for link in links:
                stack.callback(link.close)
            self._links = {Port.COMPANION: companion, Port.GROUND: ground}
            logging = {} if parameters.keys() & _NO_FLIGHT_LOG.keys() else _NO_FLIGHT_LOG
            settings = {**_BENCH_PARAMETERS, **logging, **parameters, "MAV_SYS_ID": system_id}
            its_and_our_ports = [(port, link.port) for port, link in zip(link_ports, links, strict=True)]
            _write_start_up(work, settings, simulator_port, its_and_our_ports)
            self._process = self._launch(stack, build, work, instance=simulator_port)
            self._simulator = stack.enter_context(self._accept(server))
            refused = (work / "refused").read_text().split()
            if unknown := [name for name in refused if name in parameters and name not in PARAMETERS]:
                cause = f"this PX4 has no parameter {', '.join(unknown)}"
                raise InputError(build, cause, "Correct the scenario's px4 section.")
            self._resources = stack.pop_all()

    def step(self, sensors: FlightSensors) -> Array:
        """PX4 works on this step while the world goes on, so its answer is one step old."""
        try:
            self._await_answer(sensors.t_ns - STEP_NS)
            self._simulator.sendall(self._messages.sensors(sensors))
        except OSError:
            raise self._failure("has stopped") from None
        if sticks := self._messages.sticks(sensors):
            self._cockpit.send(sticks)
        if (percent := round(sensors.battery_pct)) != self._battery_pct and self._answered_ns:
            self._battery_pct = percent
            floor = {"param_id": "SIM_BAT_MIN_PCT", "param_value": percent}
            floor["param_type"] = mavlink.MAV_PARAM_TYPE_REAL32
            self._cockpit.send(self._messages.codec.encode("PARAM_SET", self._target | floor))
        return self._motors

    def write(self, port: Port, data: bytes) -> None:
        self._links[port].send(data)

    def read(self, port: Port) -> list[bytes]:
        return self._links[port].receive()

    def close(self) -> None:
        self._resources.close()

    def _await_answer(self, t_ns: int) -> None:
        before_ns = self._answered_ns
        deadline_s = time.monotonic() + (_PATIENCE_S if self._in_step else _GLANCE_S)
        while self._answered_ns < t_ns:
            if not select.select([self._simulator], [], [], max(deadline_s - time.monotonic(), 0))[0]:
                break
            if not (data := self._simulator.recv(65_536)):
                raise ConnectionResetError
            for message in self._messages.codec.decode(data):
                if message.get_type() == "HIL_ACTUATOR_CONTROLS":
                    self._motors, self._answered_ns = motors_of(message), 1000 * message.time_usec
        # Under load it may be a few steps behind. Waiting for it then is what keeps the loop stable.
        self._in_step = self._answered_ns >= t_ns or self._answered_ns > before_ns

    def _launch(self, stack: ExitStack, build: Path, work: Path, instance: int) -> subprocess.Popen[bytes]:
        """PX4 names its lock and its socket after the instance, so that number must be ours alone."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PX4_")}
        path = os.pathsep.join([str(work), str(build / "bin"), os.environ.get("PATH", os.defpath)])
        for leftover in (f"px4_lock-{instance}", f"px4-sock-{instance}"):
            stack.callback(Path("/tmp", leftover).unlink, missing_ok=True)
        command = [
            str(each) for each in (build / "bin" / "px4", "-d", "-i", instance, "-w", work, build / "etc")
        ]
        with self._console.open("wb") as console:
            process = subprocess.Popen(
                ["/bin/sh", "-c", _TETHER, "px4", *command],
                env=inherited | {"PATH": path, "PX4_SYS_AUTOSTART": _GENERIC_QUADROTOR},
                stdin=subprocess.PIPE,
                stdout=console,
                stderr=console,
                process_group=0,
            )
        stack.callback(_end, process)
        return process

    def _accept(self, server: socket.socket) -> socket.socket:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while not select.select([server], [], [], 0.1)[0]:
            if self._process.poll() is not None or time.monotonic() > deadline_s:
                raise self._failure("did not start")
        connection = server.accept()[0]
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(5.0)
        return connection

    def _failure(self, what: str) -> OSError:
        last_lines = self._console.read_text(errors="replace").splitlines()[-5:]
        return OSError("\n  ".join([f"{self._name} {what}. Its last words:", *last_lines]))


def _write_start_up(
    work: Path, parameters: Mapping[str, float], simulator_port: int, links: list[tuple[int, int]]
) -> None:
    """Write px4-rc.simulator and px4-rc.mavlink, which every release's rcS looks for on the PATH first.

    It runs the simulator's after the airframe's defaults and before the modules, so the parameters go there.
    """
    modes = "-m onboard -f", "-f", "-m custom"
    scripts = {
        "simulator": [
            ": > refused",
            *(
                f"param set {name} {value:.10g} fail || echo {name} >> refused"
                for name, value in parameters.items()
            ),
            f"simulator_mavlink start -t {LOOPBACK} {simulator_port}",
        ],
        "mavlink": [
            f"mavlink start -r 4000000 -u {its_port} -t {LOOPBACK} -o {our_port} {mode}"
            for (its_port, our_port), mode in zip(links, modes, strict=True)
        ],
    }
    for name, lines in scripts.items():
        (work / f"px4-rc.{name}").write_text("\n".join(lines) + "\n")


def _end(process: subprocess.Popen[bytes]) -> None:
    """With its start-up shell. It cannot shut down in good order, since its clock has stopped."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
