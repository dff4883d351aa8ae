// Publishes some bytes and fetches them back. It needs a running agent that has write.token:
//   PEERCACHE_SOCKET=/path/to/agent.sock node library.js
import { read, PeercacheError, put, status } from 'peercache'

try {
  const { digest } = await put(Buffer.from('hello, farm\n'), { ttlMs: 60_000 })
  console.log(`published ${digest}`)
  for await (const chunk of read(digest)) process.stdout.write(chunk)
  console.log(`the cache holds ${(await status()).cache.files} files`)
} catch (error) {
  if (!(error instanceof PeercacheError)) throw error
  console.error(`${error.code}: ${error.message}`)
  process.exitCode = 1
}
