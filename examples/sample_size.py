"""How many draws a tolerance takes: a tenth of the error costs a hundred times as many."""

import halfwidth as hw

VARIANCE = 0.5


def main():
    sizes = {atol: hw.required_samples(VARIANCE**0.5, atol=atol) for atol in (0.1, 0.01, 0.001)}
    for atol, size in sizes.items():
        print(f"variance {VARIANCE}, ±{atol:<5} at 95%: {size:9,} draws")
    return sizes


if __name__ == "__main__":
    main()
