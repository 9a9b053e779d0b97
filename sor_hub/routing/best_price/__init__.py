"""Best-price routing: each venue's all-in cost, and the cheapest way through their books."""
