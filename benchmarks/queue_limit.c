/* The queue of queue_gradient.py on 32 replications at a time, with one Threefry-2x32 hash for both draws. */
#include <math.h>
#include <stdint.h>

#define LANES 32
#define MIX(bits) a += b; b = ((b << bits) | (b >> (32 - bits))) ^ a;
#define ODD MIX(13) MIX(15) MIX(26) MIX(6)
#define EVEN MIX(17) MIX(29) MIX(16) MIX(24)

static inline float exponential(uint32_t word) { return -logf(((int32_t)(word >> 1) + 0.5f) * 0x1p-31f); }

void queue_gradient(float mean_service, int replications, int customers, double *result) {
    const uint32_t k0 = 1, k1 = 2, k2 = k0 ^ k1 ^ 0x1BD11BDA;
    double value = 0, derivative = 0;
#pragma omp parallel for num_threads(2) reduction(+ : value, derivative)
    for (int first = 0; first < replications; first += LANES) {
        float sojourn[LANES] = {0}, slope[LANES] = {0}, total[LANES] = {0}, total_slope[LANES] = {0};
        for (int customer = 0; customer < customers; customer++) {
#pragma omp simd
            for (int lane = 0; lane < LANES; lane++) {
                uint32_t a = first + lane + k0, b = customer + k1;
                ODD a += k1; b += k2 + 1;
                EVEN a += k2; b += k0 + 2;
                ODD a += k0; b += k1 + 3;
                EVEN a += k1; b += k2 + 4;
                ODD a += k2; b += k0 + 5;
                float wait = sojourn[lane] - exponential(a), work = exponential(b);
                slope[lane] = work + (wait > 0 ? slope[lane] : 0);
                sojourn[lane] = work * mean_service + fmaxf(wait, 0);
                total[lane] += sojourn[lane];
                total_slope[lane] += slope[lane];
            }
        }
        for (int lane = 0; lane < LANES; lane++) {
            value += total[lane];
            derivative += total_slope[lane];
        }
    }
    result[0] = derivative / replications / customers - 1 / (mean_service * mean_service);
    result[1] = value / replications / customers + 1 / mean_service;
}
