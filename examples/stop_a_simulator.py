"""A SimPy clinic that knows nothing of halfwidth, stopped from outside.

With `--forever` it prints one day after another, for the command to stop:

    python examples/stop_a_simulator.py --forever | halfwidth mean --rtol 0.05 --stop
"""

import contextlib
import os
import random
import sys

import simpy

PATIENTS = 20


def mean_wait(rng):
    """Of one day's patients, who come every 10 minutes on average, and each take 8."""
    world, waits = simpy.Environment(), []
    doctor = simpy.Resource(world)

    def patient():
        arrived = world.now
        with doctor.request() as turn:
            yield turn
            waits.append(world.now - arrived)
            yield world.timeout(rng.expovariate(1 / 8))

    def arrivals():
        for _ in range(PATIENTS):
            world.process(patient())
            yield world.timeout(rng.expovariate(1 / 10))

    world.process(arrivals())
    world.run()
    return sum(waits) / PATIENTS


def main():
    import halfwidth as hw

    rng, run = random.Random(0), hw.Monitor.start(rtol=0.05)
    while not run.done:
        run = run.update(mean_wait(rng))
    print(run.result())
    return run.result()


def forever():
    rng = random.Random(0)
    with contextlib.suppress(BrokenPipeError):
        while True:
            os.write(sys.stdout.fileno(), b"%r\n" % mean_wait(rng))


if __name__ == "__main__":
    forever() if "--forever" in sys.argv else main()
