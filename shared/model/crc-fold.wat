;; The inner loop of block-crc.ts, which explains it. `npm run generate` compiles this file into crc-fold-wasm.ts.
(module
  ;; It has room for the longest block, and for 300 words on each side.
  (memory (export "memory") 17 17)

  ;; Takes each 16-byte word from $at up to $end in turn, and XORs it with the words that lie 145, 183, 211 and 300 words
  ;; before it. With a $shift, it changes the word that many bytes further on instead.
  (func (export "fold") (param $at i32) (param $end i32) (param $shift i32)
    (local $back i32) (local $target i32)
    (local.set $back (i32.sub (local.get $at) (i32.const 4800)))
    (local.set $target (i32.add (local.get $at) (local.get $shift)))
    (local.set $end (i32.add (local.get $end) (local.get $shift)))
    (block $done
      (br_if $done (i32.ge_u (local.get $target) (local.get $end)))
      (loop $words
        (v128.store (local.get $target)
          (v128.xor
            (v128.xor
              (v128.xor (v128.load (local.get $target)) (v128.load (local.get $back)))
              (v128.xor (v128.load offset=1424 (local.get $back)) (v128.load offset=1872 (local.get $back))))
            (v128.load offset=2480 (local.get $back))))
        (local.set $back (i32.add (local.get $back) (i32.const 16)))
        (br_if $words (i32.lt_u (local.tee $target (i32.add (local.get $target) (i32.const 16))) (local.get $end)))))))
