#![no_main]

htring_fuzz::target!();
