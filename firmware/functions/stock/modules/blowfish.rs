//! The `blowfish` module.

#![no_std]

osd_function::export_filter!(osd_stock_functions::Blowfish);
