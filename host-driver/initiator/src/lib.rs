//! A typed client library for the OSD.
