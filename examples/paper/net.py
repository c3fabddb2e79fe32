"""A researcher's model in CompressAI's style: a mean-scale hyperprior (Minnen et al. 2018)."""

from blocks import growing, shrinking
from compressai.entropy_models import EntropyBottleneck, GaussianConditional
from compressai.models import CompressionModel


class Net(CompressionModel):
    def __init__(self, N=128):
        super().__init__()
        self.analysis = shrinking(3, N, N, N, N, normalized=True)
        self.synthesis = growing(N, N, N, N, 3, normalized=True)
        self.hyper_analysis = shrinking(N, N, N, normalized=False)
        self.hyper_synthesis = growing(N, N, 2 * N, normalized=False)
        self.side = EntropyBottleneck(N)
        self.main = GaussianConditional(None)

    def forward(self, x):
        y = self.analysis(x)
        z_hat, z_likelihoods = self.side(self.hyper_analysis(y))
        scales, means = self.hyper_synthesis(z_hat).chunk(2, 1)
        y_hat, y_likelihoods = self.main(y, scales, means=means)
        return {"x_hat": self.synthesis(y_hat), "likelihoods": {"y": y_likelihoods, "z": z_likelihoods}}

    def compress(self, x):
        y = self.analysis(x)
        z = self.hyper_analysis(y)
        z_strings = self.side.compress(z)
        indexes, means = self._distribution(z_strings, z.shape[2:])
        return {"strings": [self.main.compress(y, indexes, means=means), z_strings], "shape": z.shape[2:]}

    def decompress(self, strings, shape):
        indexes, means = self._distribution(strings[1], shape)
        return {"x_hat": self.synthesis(self.main.decompress(strings[0], indexes, means=means))}

    def _distribution(self, z_strings, shape):
        scales, means = self.hyper_synthesis(self.side.decompress(z_strings, shape)).chunk(2, 1)
        return self.main.build_indexes(scales), means
