"""The Cobaya classes. Import them from `covlike_cobaya`."""
