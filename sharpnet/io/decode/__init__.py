"""From stored numbers to physical values: units, scales, fills and band roles."""
