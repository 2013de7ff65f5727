//! The `xchacha20poly1305` module.

#![no_std]

osd_function::export_codec!(osd_stock_functions::XChaCha20Poly1305);
