import { execSync } from 'node:child_process';
import { rmSync } from 'node:fs';

// Emptied first, so that a file which left src/ is not packed.
rmSync(new URL('../dist', import.meta.url), { recursive: true, force: true });
execSync('tsc', { stdio: 'inherit' });
