"""A FIX order-routing hub. The one public module is `sor_hub.plugin`."""
