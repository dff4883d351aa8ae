/** Node's types lack this global. */
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object
  Instance: new (module: object) => { exports: { memory: { buffer: ArrayBuffer } } }
}

/** A module's functions, and its memory as `bytes`. */
export type LoadedWasm<Functions> = Functions & { bytes: Buffer }

/** Instantiates one of the modules that `npm run generate` has compiled. */
export function loadWasm<Functions>(base64: string): LoadedWasm<Functions> {
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(base64, 'base64')))
  return { ...(exports as Functions), bytes: Buffer.from(exports.memory.buffer) }
}
