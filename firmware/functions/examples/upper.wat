;; A filter without Rust: ASCII letters become capitals.
(module
  (import "osd" "input" (func $input (param i32 i32) (result i32)))
  (import "osd" "output" (func $output (param i32 i32) (result i32)))
  (memory (export "memory") 2)
  (data (i32.const 65536) "upper takes no parameters")

  (func (export "init") (param $length i32) (result i32)
    (if (result i32) (local.get $length)
      ;; To fail, write the reason and return its length.
      (then (call $output (i32.const 65536) (i32.const 25)))
      (else (i32.const 0))))

  (func (export "filter") (param $length i32) (param $last i32) (result i32)
    (local $at i32) (local $byte i32)
    (drop (call $input (i32.const 0) (local.get $length)))
    (block $done
      (loop $next
        (br_if $done (i32.eq (local.get $at) (local.get $length)))
        (local.set $byte (i32.load8_u (local.get $at)))
        (if (i32.lt_u (i32.sub (local.get $byte) (i32.const 0x61)) (i32.const 26))
          (then (i32.store8 (local.get $at) (i32.sub (local.get $byte) (i32.const 0x20)))))
        (local.set $at (i32.add (local.get $at) (i32.const 1)))
        (br $next)))
    (drop (call $output (i32.const 0) (local.get $length)))
    (i32.const 0)))
