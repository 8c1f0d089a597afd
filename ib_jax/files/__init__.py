"""The edge that meets disks: model files, price files, logs and reports."""
