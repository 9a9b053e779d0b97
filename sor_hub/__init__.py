"""A FIX order-routing hub. Of this package, only `sor_hub.plugin` is public."""
