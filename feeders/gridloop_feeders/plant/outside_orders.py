"""What someone else's controller has told the emulated devices. It wins over our setpoints."""

# Columns of a table of orders, which has a row for each emulated device. NaN is no order.
# ORDER_KW is a battery's power, or the most that a charger may draw. ORDER_MAX_KW is the most that
# an inverter may produce. Absorbed vars are positive.
ORDER_KW, ORDER_MAX_KW, ORDER_KVAR = range(3)
ORDER_COLUMNS = 3
