/* Second-price episodes against lognormal prices, with exponential delays, written two ways.
 * Both return every win, price and conversion. Block b writes its conversions from b * SLOTS. */
#include <math.h>
#include <stdint.h>

enum { WIDTH = 1024, MAX_H = 512 };

typedef struct {
    int64_t episodes, horizon, slots, seed;
    const float *policy, *beta, *median, *sigma, *rate;
    uint8_t *won;
    float *hob, *time, *utility;
    int16_t *owner, *source;
    int64_t *count;
} Job;

static const uint64_t GOLDEN = 0x9E3779B97F4A7C15u;

/* SplitMix64: Steele, Lea and Flood, 2014. */
static inline uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return z ^ (z >> 31);
}
static inline uint64_t next(uint64_t *state) { return mix(*state += GOLDEN); }
static inline float unit(uint32_t bits) { return ((int32_t)(bits >> 9) + 0.5f) * 0x1p-23f; }

/* One Poisson total, then a source and a delay for each conversion. Returns the new count. */
static inline int64_t convert(const Job *job, uint64_t *state, int64_t block, int64_t count,
                              int lane, const float *running, const int *round, int wins) {
    float mean = wins ? running[wins - 1] : 0, mass = expf(-mean), u = unit(next(state));
    for (int k = 1; (u -= mass) > 0 && mass > 1e-30f; k++, count++) {
        mass *= mean / k;
        uint64_t bits = next(state);
        float target = unit(bits) * mean;
        int win = 0;
        for (int j = 0; j < wins - 1; j++) win += running[j] < target;
        if (count >= job->slots) continue;
        int64_t slot = block * job->slots + count;
        job->owner[slot] = lane;
        job->source[slot] = round[win] + 1;
        job->time[slot] = round[win] + 1 - logf(unit(bits >> 32)) / job->rate[round[win]];
    }
    return count;
}

/* The usual way: one episode after another. Outputs are [N, H]. */
void by_episode(const Job *job) {
    const int H = job->horizon;
#pragma omp parallel for schedule(static)
    for (int64_t block = 0; block < job->episodes / WIDTH; block++) {
        uint64_t state = mix(job->seed + mix(block));
        int64_t count = 0;
        for (int lane = 0; lane < WIDTH; lane++) {
            int64_t e = block * WIDTH + lane, before = count;
            float running[MAX_H], mean = 0, spend = 0, spare = 0;
            int round[MAX_H], wins = 0, gap = 0;
            for (int h = 0; h < H; h++) {
                float z = spare;
                if (h % 2 == 0) { /* Box and Muller: two normals from one draw. */
                    uint64_t bits = next(&state);
                    float radius = sqrtf(-2 * logf(unit(bits))), angle = 6.2831853f * unit(bits >> 32);
                    z = radius * cosf(angle), spare = radius * sinf(angle);
                }
                float hob = job->median[h] * expf(job->sigma[h] * z);
                int won = job->policy[h * H + gap] >= hob;
                job->hob[e * H + h] = hob, job->won[e * H + h] = won;
                mean += won * job->beta[h * H + gap], spend += won * hob;
                running[wins] = mean, round[wins] = h;
                wins += won, gap = (gap + 1) * !won;
            }
            count = convert(job, &state, block, count, lane, running, round, wins);
            job->utility[e] = count - before - spend;
        }
        job->count[block] = count;
    }
}

/* The package's own design, vectorised by the compiler. Outputs are [blocks, H, WIDTH]. */
void by_block(const Job *job) {
    const int H = job->horizon;
#pragma omp parallel for schedule(static)
    for (int64_t block = 0; block < job->episodes / WIDTH; block++) {
        uint64_t state = mix(job->seed + mix(block));
        float mean[WIDTH] = {0}, spend[WIDTH] = {0}, running[H][WIDTH];
        int gap[WIDTH] = {0};
        for (int h = 0; h < H; h++, state += GOLDEN * WIDTH) {
            float *restrict hob = job->hob + (block * H + h) * WIDTH;
            uint8_t *restrict won = job->won + (block * H + h) * WIDTH;
            const float *policy = job->policy + h * H, *beta = job->beta + h * H;
            const float median = job->median[h], sigma = job->sigma[h];
#pragma omp simd
            for (int lane = 0; lane < WIDTH / 2; lane++) {
                uint64_t bits = mix(state + GOLDEN * (lane + 1));
                float radius = sigma * sqrtf(-2 * logf(unit(bits))), angle = 6.2831853f * unit(bits >> 32);
                hob[lane] = median * expf(radius * cosf(angle));
                hob[lane + WIDTH / 2] = median * expf(radius * cosf(angle - 1.5707963f));
            }
#pragma omp simd
            for (int lane = 0; lane < WIDTH; lane++) {
                int win = policy[gap[lane]] >= hob[lane];
                won[lane] = win;
                running[h][lane] = mean[lane] += win * beta[gap[lane]];
                spend[lane] += win * hob[lane];
                gap[lane] = win ? 0 : gap[lane] + 1;
            }
        }
        int16_t *restrict owner = job->owner + block * job->slots;
        int64_t count = 0;
        for (int lane = 0; lane < WIDTH; lane++) {
            float mass = expf(-mean[lane]), u = unit(next(&state));
            int k = 1;
            for (; (u -= mass) > 0 && mass > 1e-30f; k++, count++) {
                mass *= mean[lane] / k;
                if (count < job->slots) owner[count] = lane;
            }
            job->utility[block * WIDTH + lane] = k - 1 - spend[lane];
        }
        job->count[block] = count;
        if (count > job->slots) count = job->slots;
        float *restrict time = job->time + block * job->slots;
        int16_t *restrict source = job->source + block * job->slots;
        float target[job->slots];
        int found[job->slots];
#pragma omp simd
        for (int slot = 0; slot < count; slot++) {
            uint64_t bits = mix(state + GOLDEN * (slot + 1));
            target[slot] = unit(bits) * mean[owner[slot]], found[slot] = 0;
            time[slot] = -logf(unit(bits >> 32));
        }
        for (int span = H, half; span > 1; span -= half) {
            half = span / 2;
            for (int slot = 0; slot < count; slot++)
                found[slot] += half * (running[found[slot] + half - 1][owner[slot]] < target[slot]);
        }
#pragma omp simd
        for (int slot = 0; slot < count; slot++) {
            source[slot] = found[slot] + 1;
            time[slot] = found[slot] + 1 + time[slot] / job->rate[found[slot]];
        }
    }
}
