"""Donations per worker at a food bank: average inputs do not give the average output."""

import jax

import halfwidth as hw


def day(key):
    for_workers, for_donations = jax.random.split(key)
    workers = jax.random.randint(for_workers, (), 1, 10)
    donations = jax.random.randint(for_donations, (), 1, 30)
    return {"workers": workers, "donations": donations, "per_worker": donations / workers}


def main():
    estimate = hw.sequential(jax.random.key(0), day, atol=0.01)
    print(estimate)
    from_averages = estimate.value["donations"] / estimate.value["workers"]
    print(f"Average donations over average workers is only {from_averages:.2f}, as 1/x is convex.")
    return estimate


if __name__ == "__main__":
    main()
