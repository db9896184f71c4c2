"""The C functions that an exported header is made of. None calls a library, not even libm."""

from torchtpa.policies.traces import TIME_CONSTANTS

COUNT, CONSTANTS = len(TIME_CONSTANTS), ", ".join(map(str, TIME_CONSTANTS))
FUNCTIONS = {
    "policy_recall": f"""
static const float policy_time_constants[{COUNT}] = {{{CONSTANTS}}};

/* Add the traces after the observation in x, and let them take that observation in. */
static void policy_recall(float *x, long observed, long acted, float *state) {{
    float *seen = state + 1, *done = seen + {COUNT} * observed;
    for (long i = 0; i < {COUNT} * observed; i++) {{
        float now = x[i % observed], difference = (seen[i] - now) * state[0];
        x[observed + i] = difference;
        seen[i] = now + difference * (1.0f - 1.0f / policy_time_constants[i / observed]);
    }}
    for (long i = 0; i < {COUNT} * acted; i++) x[{1 + COUNT} * observed + i] = done[i];
    state[0] = 1.0f;
}}""",
    "policy_note": f"""
static void policy_note(const float *action, long acted, float *done) {{
    for (long i = 0; i < {COUNT} * acted; i++)
        done[i] += (action[i % acted] - done[i]) / policy_time_constants[i / acted];
}}""",
    "policy_unsound": """
/* Only for NaN and infinity is x - x not 0. It is then NaN. */
static int policy_unsound(const float *observation, float *action) {
    float sum = 0.0f;
    for (long i = 0; i < POLICY_OBSERVATION_SIZE; i++) sum += observation[i] - observation[i];
    if (sum <= 0.0f) return 0;
    for (long i = 0; i < POLICY_ACTION_SIZE; i++) action[i] = sum;
    return 1;
}""",
    "policy_clip": """
static float policy_clip(float x, float low, float high) {
    return x < low ? low : x > high ? high : x;
}""",
    "policy_relu": """
static void policy_relu(float *x, long count) {
    for (long i = 0; i < count; i++) x[i] = x[i] < 0.0f ? 0.0f : x[i];
}""",
    "policy_tanh": """
/* A Pade approximant of tanh(x / 4), and then the double-angle formula twice. */
static void policy_tanh(float *x, long count) {
    for (long i = 0; i < count; i++) {
        float u = policy_clip(x[i], -10.0f, 10.0f) / 4.0f, s = u * u;
        float t = u * (135135.0f + s * (17325.0f + s * (378.0f + s)))
                  / (135135.0f + s * (62370.0f + s * (3150.0f + s * 28.0f)));
        t = 2.0f * t / (1.0f + t * t);
        x[i] = 2.0f * t / (1.0f + t * t);
    }
}""",
    "policy_linear": """
static void policy_linear(const float *x, long inputs, const float *weights, const float *bias,
                          float *y, long outputs) {
    for (long o = 0; o < outputs; o++) {
        float sum = 0.0f;
        for (long i = 0; i < inputs; i++) sum += POLICY_READ(weights[o * inputs + i]) * x[i];
        y[o] = sum + POLICY_READ(bias[o]);
    }
}""",
    "policy_convolve": """
/* 3 x 3, with a stride of 2 and a border of zeros. The result has its channels first. */
static void policy_convolve(const float *x, long depth, long height, long width, int channels_last,
                            const float *weights, const float *bias, float *y, long filters) {
    for (long f = 0; f < filters; f++)
        for (long row = 0; row < height; row += 2)
            for (long column = 0; column < width; column += 2) {
                float sum = 0.0f;
                for (long k = 0; k < depth * 9; k++) {
                    long d = k / 9, r = row + k / 3 % 3 - 1, c = column + k % 3 - 1;
                    long at = channels_last ? (r * width + c) * depth + d
                                            : (d * height + r) * width + c;
                    if (r >= 0 && r < height && c >= 0 && c < width)
                        sum += POLICY_READ(weights[f * depth * 9 + k]) * x[at];
                }
                *y++ = sum + POLICY_READ(bias[f]);
            }
}""",
    "policy_largest": """
static float policy_largest(const float *y, const unsigned char *mask, long first, long count) {
    long best = -1;
    for (long i = 0; i < count; i++)
        if ((!mask || mask[first + i]) && (best < 0 || y[first + i] > y[first + best])) best = i;
    return best < 0 ? 0.0f : (float)best;
}""",
    "policy_round": """
/* A half goes to the even neighbour. */
static float policy_round(float x) {
    if (x < -8388608.0f || x > 8388608.0f) return x;
    long whole = (long)x;
    float rest = x - (float)whole;
    if (rest > 0.5f || (rest >= 0.5f && whole % 2)) whole++;
    if (rest < -0.5f || (rest <= -0.5f && whole % 2)) whole--;
    return (float)whole;
}""",
}
