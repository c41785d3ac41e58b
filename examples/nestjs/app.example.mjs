import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { test } from 'node:test';

test('the application warms at boot, serves and edits a category, and exits by itself', {
  timeout: 60_000,
}, async (t) => {
  const env = { ...process.env, PORT: '0' };
  const app = spawn(process.execPath, ['dist/main.js'], { env, stdio: ['ignore', 'pipe', 'inherit'] });
  t.after(() => app.kill('SIGKILL'));
  const url = String(await once(app.stdout, 'data')).trim();
  const get = async (path) => (await fetch(`${url}/${path}`)).json();

  assert.partialDeepStrictEqual(await get('health'), [{ entity: 'Category', rows: 1, loads: 1, hits: 0 }]);
  assert.deepEqual(await get('health/ready'), { ok: true });
  assert.equal((await get('categories/funny')).name, 'Funny');
  assert.equal((await get('categories/none')).statusCode, 404);
  const headers = { 'content-type': 'application/json' };
  await fetch(`${url}/categories/funny`, { method: 'PATCH', headers, body: JSON.stringify({ name: 'Witty' }) });
  assert.equal((await get('categories/funny')).name, 'Witty');
  assert.partialDeepStrictEqual(await get('health'), [{ loads: 2, hits: 3 }]);

  app.kill('SIGTERM');
  assert.deepEqual(await once(app, 'exit'), [0, null]);
});
