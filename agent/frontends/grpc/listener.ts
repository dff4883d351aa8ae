import { limits } from '../../../shared/base/limits.ts'
import { type Log, throttle } from '../../../shared/base/log.ts'
import type { Monitoring } from '../../../shared/http/monitoring.ts'
import { loadZstdDecoders } from '../../../shared/io/zstd-stream.ts'
import { actionCache } from './action-cache.ts'
import { capabilities } from './capabilities.ts'
import type { GrpcCore, GrpcDeps, Service } from './deps.ts'
import { health } from './health.ts'
import { read } from './read.ts'
import { remoteAsset } from './remote-asset.ts'
import { type CallHandler, type GrpcEndpoint, type GrpcListener, serveGrpc } from './server.ts'
import { GrpcError, statusOf } from './status.ts'
import { storage } from './storage.ts'
import { Writes } from './writes.ts'

const noSuchMethod = new GrpcError('UNIMPLEMENTED', 'no such method; peercache is a cache, and has no remote execution')

/** Returns each method by its path. */
function methodsOf(deps: GrpcDeps, writes: Writes): Map<string, { name: string; serve: Service[string] }> {
  const cache: Record<string, Service> = {
    'build.bazel.remote.asset.v1.Fetch': remoteAsset(deps),
    'build.bazel.remote.execution.v2.ActionCache': actionCache(deps),
    'build.bazel.remote.execution.v2.Capabilities': capabilities(deps),
    'build.bazel.remote.execution.v2.ContentAddressableStorage': storage(deps),
    'google.bytestream.ByteStream': {
      Read: (call) => read(deps, call),
      Write: (call) => writes.write(call),
      QueryWriteStatus: (call) => writes.queryStatus(call),
    },
  }
  const services = Object.entries({ ...cache, 'grpc.health.v1.Health': health(Object.keys(cache)) })
  return new Map(
    services.flatMap(([service, methods]) =>
      Object.entries(methods).map(([name, serve]) => [`/${service}/${name}`, { name, serve }]),
    ),
  )
}

/** Starts the listener for `--grpc`, which serves the cache of the Remote Execution API. */
export async function startListener(
  endpoint: GrpcEndpoint,
  monitoring: Monitoring | undefined,
  core: GrpcCore & { log: Log },
): Promise<GrpcListener> {
  const [{ buildCache, log }, mayWarn] = [core, throttle(limits.pollMs)]
  function failureOf(error: unknown): GrpcError {
    const status = statusOf(error)
    if (status !== error && status.code !== 'UNAVAILABLE' && mayWarn())
      log.warn({ cause: status.message }, "a build tool's gRPC call failed")
    // Bazel repeats a call that is UNAVAILABLE for seconds. That bridges a tracker's restart, but would slow every
    // action in an outage.
    return status.code === 'UNAVAILABLE' && buildCache.outageMs > limits.toolFetchMs
      ? new GrpcError('FAILED_PRECONDITION', status.message)
      : status
  }
  const deps = { ...core, failureOf, newDecoder: await loadZstdDecoders() }
  if (!deps.newDecoder) log.warn('--grpc offers no zstd, which needs libzstd and the npm package koffi')
  const writes = new Writes(deps)
  const methods = methodsOf(deps, writes)
  const count = monitoring?.labelledCounter('grpc_calls_total', 'gRPC calls, by method and status.', ['method', 'code'])
  const names = [...methods.values()].map(({ name }) => name)
  const observe = monitoring?.histogram('grpc_call_duration_seconds', 'Time to answer a gRPC call.', 'method', names)

  const handle: CallHandler = (call, path, refusal) => {
    const [method, startMs] = [methods.get(path), performance.now()]
    const end = (failure?: GrpcError): void => {
      const code = call.end(failure)
      count?.(method?.name ?? 'other', code)
      if (method) observe?.(method.name, (performance.now() - startMs) / 1000)
    }
    if (refusal || !method) end(refusal ?? noSuchMethod)
    else
      method.serve(call).then(
        () => end(),
        (error: unknown) => end(failureOf(error)),
      )
  }
  const { address, close } = await serveGrpc(endpoint, handle, log)
  return { address, close: () => close().finally(() => writes.close()) }
}
