/** The entry point of a worker thread that runs relays for worker-relays.ts. It owns their sockets, and may block. */
import { closeSync, readSync } from 'node:fs'
import { Socket } from 'node:net'
import { parentPort } from 'node:worker_threads'
import { deadline, eitherSignal } from '../async/waiting.ts'
import { causeOf, systemCode } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { writeAtSync } from '../io/write-at.ts'
import { BlockList } from '../model/block-list.ts'
import type { StreamEnd } from './receiver.ts'
import { Relay, type RelayFile, type RelayReport } from './relay.ts'
import { type AcceptStream, acceptStream, streamDialler } from './sockets.ts'
import { type LaneTicket, secureContext } from './tls.ts'

export type RelayCommand =
  | { kind: 'open'; entries: Uint8Array; fd: number; isComplete: boolean }
  | { kind: 'receive'; host: string; ticket: LaneTicket }
  /** `socketFd` is an accepted connection, which the worker now owns. The other fields are as in `acceptTls`. */
  | { kind: 'send'; socketFd: number; hello: Uint8Array; key: Uint8Array }
  | { kind: 'stopReceiving' | 'close' }

export type RelayEvent =
  | { kind: 'report'; report: RelayReport }
  | { kind: 'received'; end: StreamEnd }
  /** `failure` is the system's error code, or else the error's message. */
  | { kind: 'failed'; failure: string }
  | { kind: 'sent' }

function fileOf(fd: number): RelayFile {
  return {
    read: (bytes, position) => {
      let filled = 0
      for (let count = 1; count > 0 && filled < bytes.length; filled += count)
        count = readSync(fd, bytes, filled, bytes.length - filled, position + filled)
      return filled
    },
    write: (bytes, position) => {
      writeAtSync(fd, position, bytes)
      return undefined
    },
  }
}

/** Takes over the descriptor, even if it fails. */
function socketOf(fd: number): Socket {
  // Without this, the socket would start reading before TLS takes it over. Node's types lack the option.
  const paused = { pauseOnCreate: true }
  try {
    return new Socket({ fd, ...paused })
  } catch (error) {
    closeSync(fd)
    throw error
  }
}

secureContext()

const relays = new Map<number, Relay>()

parentPort?.on('message', ([id, command]: [number, RelayCommand]) => {
  const emit = (event: RelayEvent): void => parentPort?.postMessage([id, event])
  const relay = relays.get(id)
  if (command.kind === 'open') {
    const onReport = (report: RelayReport): void => emit({ kind: 'report', report })
    relays.set(id, new Relay(BlockList.from(command.entries), fileOf(command.fd), command.isComplete, onReport))
  } else if (command.kind === 'receive') {
    relay?.receive(streamDialler(command.host, command.ticket)).then(
      (end) => emit({ kind: 'received', end }),
      (error: unknown) => emit({ kind: 'failed', failure: systemCode(error) ?? causeOf(error) }),
    )
  } else if (command.kind === 'send') {
    const { socketFd, hello, key } = command
    const accept: AcceptStream = async (signal) =>
      acceptStream(socketOf(socketFd), hello, key, eitherSignal(signal, deadline(limits.admissionMs)))
    void relay?.send(accept).then(() => emit({ kind: 'sent' }))
  } else {
    relay?.[command.kind]()
    if (command.kind === 'close') relays.delete(id)
  }
})
