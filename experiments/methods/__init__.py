"""Regression methods behind one interface: `interface.Regressor`, made by `registry.build`."""
