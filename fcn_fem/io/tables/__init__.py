"""Tables of measurements, as laboratories save them."""
