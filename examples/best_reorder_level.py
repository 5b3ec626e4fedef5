"""Which of five reorder levels gives a shop the least cost a day?

Each draw is 60 days of demand. All five see the same days, since they share the draw's key.
"""

import functools

import jax
import jax.numpy as jnp

import halfwidth as hw

FULL_STOCK, ORDER_COST, HOLDING_COST, SHORTAGE_COST = 80.0, 32.0, 1.0, 12.0


def daily_cost(reorder_level, key):
    def day(stock, demand):
        orders = stock < reorder_level
        stock = jnp.where(orders, FULL_STOCK, stock) - demand
        cost = HOLDING_COST * jnp.maximum(stock, 0) + SHORTAGE_COST * jnp.maximum(-stock, 0)
        return stock, cost + ORDER_COST * orders

    return jax.lax.scan(day, FULL_STOCK, 20 * jax.random.exponential(key, (60,)))[1].mean()


def main():
    shops = {level: functools.partial(daily_cost, level) for level in (10, 20, 30, 40, 50)}
    choice = hw.select_best(jax.random.key(0), shops, indifference=0.1, lowest=True)
    print(choice, f"Reorder below {choice.best}.", sep="\n")
    return choice


if __name__ == "__main__":
    main()
