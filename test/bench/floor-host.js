// One host of the floor: the least that Node must do to spread a file. The hosts form a fixed chain. Each decrypts,
// hashes, writes and forwards the file in pieces as long as an average block. There is no tracker, no cache, and no
// handling of faults.
//
//   node floor-host.js IP FILE SIZE [SENDER_IP]
//
// A host without a sender has the file. Each prints a line when it listens. The others fetch at a line on standard
// input, and print a line when they have written the file.
import { createHash } from 'node:crypto'
import { EventEmitter, once } from 'node:events'
import { openSync, readSync, writeSync } from 'node:fs'
import { connect, createServer } from 'node:tls'

const [ip, path, sizeText, senderIp] = process.argv.slice(2)
// Linux gives aligned writes large pages, which a virtual machine is slower to supply, so this is no power of two.
const pieceBytes = 300_000
const [size, port, psk] = [Number(sizeText), 7499, Buffer.alloc(32)]
const tls = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' }
const file = openSync(path, senderIp ? 'w+' : 'r')
const progress = new EventEmitter()
let writtenBytes = senderIp ? 0 : size

async function forward(socket) {
  const piece = Buffer.alloc(pieceBytes)
  for (let at = 0; at < size; at += pieceBytes) {
    while (writtenBytes <= at) await once(progress, 'piece')
    const bytes = piece.subarray(0, readSync(file, piece, 0, pieceBytes, at))
    await new Promise((resolve) => socket.write(bytes, resolve))
  }
  socket.end()
}

function fetch() {
  const piece = Buffer.alloc(pieceBytes)
  let filled = 0
  const onRead = (length) => {
    filled += length
    if (filled < Math.min(pieceBytes, size - writtenBytes)) return
    createHash('sha256').update(piece.subarray(0, filled)).digest()
    writtenBytes += writeSync(file, piece, 0, filled, writtenBytes)
    filled = 0
    progress.emit('piece')
    if (writtenBytes === size) console.log('written')
  }
  connect({
    ...tls,
    host: senderIp,
    port,
    pskCallback: () => ({ identity: ip, psk }),
    checkServerIdentity: () => undefined,
    onread: { buffer: () => piece.subarray(filled), callback: onRead },
  })
}

createServer({ ...tls, pskCallback: () => psk }, forward).listen(port, ip, () => console.log('listening'))
process.stdin.once('data', fetch)
