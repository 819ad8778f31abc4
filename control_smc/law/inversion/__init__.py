"""The stages that feedback linearisation adds around a linear law: observer, governor and model inverse."""
