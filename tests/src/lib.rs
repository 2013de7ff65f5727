//! System tests, fault simulation and benchmarks of the OSD.
