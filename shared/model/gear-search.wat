;; The inner loop of FastCDC, for fastcdc.ts. JavaScript has no fast 64-bit integers, and takes over twice as long.
;; `npm run generate` compiles this file into gear-search-wasm.ts.
(module
  ;; The gear table is at address 0, as 256 64-bit numbers. The caller puts it there, and the bytes to search after it.
  (memory (export "memory") 1 1)

  ;; The rolling hash, which carries over from one search to the next.
  (global $hash (mut i64) (i64.const 0))

  (func (export "reset") (global.set $hash (i64.const 0)))

  ;; Rolls the bytes from $at up to $end into the hash. Returns the address of the first byte after which the hash is zero
  ;; in all the mask's bits, or -1. It takes four bytes in each turn while it can.
  (func (export "search") (param $at i32) (param $end i32) (param $maskNumber f64) (result i32)
    (local $h i64) (local $mask i64)
    (local.set $h (global.get $hash))
    (local.set $mask (i64.trunc_f64_u (local.get $maskNumber)))
    (block $fewLeft
      (loop $fours
        (br_if $fewLeft (i32.gt_u (i32.add (local.get $at) (i32.const 4)) (local.get $end)))
        (local.set $h (i64.add (i64.shl (local.get $h) (i64.const 1))
          (i64.load (i32.shl (i32.load8_u (local.get $at)) (i32.const 3)))))
        (if (i64.eqz (i64.and (local.get $h) (local.get $mask))) (then (return (local.get $at))))
        (local.set $h (i64.add (i64.shl (local.get $h) (i64.const 1))
          (i64.load (i32.shl (i32.load8_u offset=1 (local.get $at)) (i32.const 3)))))
        (if (i64.eqz (i64.and (local.get $h) (local.get $mask))) (then (return (i32.add (local.get $at) (i32.const 1)))))
        (local.set $h (i64.add (i64.shl (local.get $h) (i64.const 1))
          (i64.load (i32.shl (i32.load8_u offset=2 (local.get $at)) (i32.const 3)))))
        (if (i64.eqz (i64.and (local.get $h) (local.get $mask))) (then (return (i32.add (local.get $at) (i32.const 2)))))
        (local.set $h (i64.add (i64.shl (local.get $h) (i64.const 1))
          (i64.load (i32.shl (i32.load8_u offset=3 (local.get $at)) (i32.const 3)))))
        (if (i64.eqz (i64.and (local.get $h) (local.get $mask))) (then (return (i32.add (local.get $at) (i32.const 3)))))
        (local.set $at (i32.add (local.get $at) (i32.const 4)))
        (br $fours)))
    (block $noneLeft
      (loop $ones
        (br_if $noneLeft (i32.ge_u (local.get $at) (local.get $end)))
        (local.set $h (i64.add (i64.shl (local.get $h) (i64.const 1))
          (i64.load (i32.shl (i32.load8_u (local.get $at)) (i32.const 3)))))
        (if (i64.eqz (i64.and (local.get $h) (local.get $mask))) (then (return (local.get $at))))
        (local.set $at (i32.add (local.get $at) (i32.const 1)))
        (br $ones)))
    (global.set $hash (local.get $h))
    (i32.const -1)))
