"""An emulated Cortex-M4 swings up a simulated cart-pole, with an exported filter and controller in single precision.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import shutil
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import MODELS, options, save
from matplotlib import pyplot

from itokit import control, files, filtering, sde

FIRMWARE, PERIOD = Path(__file__).with_name("firmware"), 0.05
BUILD = """arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -std=c99 -Os -Wall -Wextra
    -Wdouble-promotion -ffunction-sections -Wl,--gc-sections -nostartfiles --specs=nano.specs"""
# With -icount, an instruction takes a nanosecond, so 40 fit into a tick of the board's clock.
EMULATE = "qemu-system-arm -M mps2-an386 -nodefaults -display none -serial stdio -no-reboot -icount shift=0 -kernel"
INSTRUCTIONS_IN_A_TICK = 40
SAMPLE, ANSWER = struct.Struct("<d2f"), struct.Struct("<f3I")

arguments = options()
if not all(shutil.which(command.split()[0]) for command in (BUILD, EMULATE)):
    sys.exit(__doc__.splitlines()[-1])
plant = files.load(MODELS / "cartpole.toml")
filter = filtering.ExtendedKalmanFilter(plant.model, plant.sensors, plant.prior)


def build(folder, controller):
    """Return the firmware, and its bytes of flash and of RAM without the stack."""
    source, image = files.export(folder, filter, controller, float32=True).source, Path(folder) / "firmware.elf"
    parts = "-I", folder, "-T", FIRMWARE / "memory.ld", *FIRMWARE.glob("*.c"), source
    subprocess.run([*BUILD.split(), *parts, "-lm", "-o", image], check=True)
    code, data, zeros = map(int, subprocess.check_output(["arm-none-eabi-size", image]).split()[6:9])
    return image, code + data, data + zeros


@contextmanager
def emulated(image):
    """Yield a function that sends readings to the board, and returns its force, instructions and stack."""

    def ask(t, readings):
        board.stdin.write(SAMPLE.pack(t, *readings))
        board.stdin.flush()
        if not (answer := board.stdout.read(ANSWER.size)):
            raise RuntimeError(f"The board has stopped. {board.stderr.read().decode()}")
        force, status, ticks, stack = ANSWER.unpack(answer)
        if status:
            raise RuntimeError(f"The board reports error {status} at time {t:.2f}.")
        return force, ticks * INSTRUCTIONS_IN_A_TICK, stack

    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*EMULATE.split(), image], **pipes) as board:
        try:
            yield ask
        finally:
            board.kill()


def swing(ask, controller, random):
    """Return a row for each period: the angle, the board's answer, and Python's force for the same readings."""
    filter.reset()
    controller.reset()
    x, force, rows = random.normal([0, 0, np.pi, 0], 0.02), 0, []
    for t in controller.times[:-1]:
        readings = random.normal(x[[0, 2]], 0.01)
        wanted = controller(t, filter.update(t, readings, [force]))
        force, instructions, stack = ask(t, readings)
        filter.update(t, inputs=[force])
        rows.append([x[2], force, instructions, stack, wanted.item()])
        x = sde.simulate(plant.model, x, [t, t + PERIOD], inputs=[force], step=0.005, seed=random.integers(2**31))
        x = x.states[0, -1]
    return rows


figure, axes = pyplot.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
for colour, design in (("C0", control.ilqg), ("C1", control.mpc)):
    controller, random = design(plant.model, plant.cost, plant.prior, period=PERIOD), np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        image, flash, ram = build(folder, controller)
        with emulated(image) as ask:
            runs = [swing(ask, controller, random) for _ in range(3 if arguments.quick else 20)]
    angles, forces, instructions, stack, wanted = np.transpose(runs)
    tilts = np.abs(np.angle(np.exp(1j * angles[-20:]))).max(axis=0)
    print(
        f"{controller.method}: upright for the last second in {np.mean(tilts < 0.2):.0%} of {len(runs)} runs; "
        f"force off Python's by {np.abs(forces - wanted).max():.5f} N at most\n"
        f"  flash {flash} B, RAM {ram} B, stack {stack.max():.0f} B; "
        f"instructions in a period: {np.median(instructions):,.0f}, and {instructions.max():,.0f} at most"
    )
    axes[0].plot(controller.times[:-1], angles, colour, linewidth=0.6)[0].set_label(controller.method)
    axes[1].plot(controller.times[:-1], forces, colour, linewidth=0.6, drawstyle="steps-post")
axes[0].set(ylabel="angle, rad", title="A simulated cart-pole under an emulated Cortex-M4")
axes[0].legend(frameon=False)
axes[1].set(xlabel="time, s", ylabel="force, N")
save(figure, arguments.out)
